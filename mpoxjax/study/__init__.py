"""From a request to a job: method, step, identity, estimators, result."""
