"""One file a scheme. Each advances one path by one step of an Itô equation."""
