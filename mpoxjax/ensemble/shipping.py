"""Packing a job, with the code of a model that the workers do not have."""

import contextlib
import dataclasses
import io
import pkgutil
import site
import sys
import sysconfig
from collections.abc import Iterator
from typing import Any

import cloudpickle
import equinox as eqx

from mpoxjax.ensemble.job import Job


def pack(job: Job) -> bytes:
    with io.BytesIO() as stream, _shipping_own_code(job):
        _Pickler(stream).dump(job)
        return stream.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if type(obj).__name__ == "_Missing" and type(obj).__module__.startswith("equinox"):
            # A marker in the tree structure of every module, which equinox recognises by identity.
            return pkgutil.resolve_name, (f"{type(obj).__module__}:MISSING",)
        reduced = super().reducer_override(obj)
        if reduced is NotImplemented or not (isinstance(obj, type) and issubclass(obj, eqx.Module)):
            return reduced
        # cloudpickle makes a class empty and fills it in later, but equinox fixes the fields as the class is made.
        static = {field.name: field.metadata.get("static", False) for field in dataclasses.fields(obj)}
        fields = {name: eqx.field(static=is_static, kw_only=True) for name, is_static in static.items()}
        namespace = fields | {"__annotations__": dict.fromkeys(fields, Any)}
        make, arguments, *rest = reduced
        return make, tuple(part | namespace if isinstance(part, dict) else part for part in arguments), *rest


@contextlib.contextmanager
def _shipping_own_code(job: Job) -> Iterator[None]:
    """Send the code of a model that is not installed, such as one in a file beside a script, with the job."""
    skeleton = job.kernel.skeleton
    owners = [*type(skeleton.build(job.shared.values)).__mro__, *filter(callable, skeleton.fixed)]
    installed = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
    pending, shipped = [sys.modules.get(getattr(owner, "__module__", "")) for owner in owners], []
    while pending:
        module = pending.pop()
        file = getattr(module, "__file__", None)
        if module is None or module in shipped or module.__name__.partition(".")[0] == "mpoxjax":
            continue
        if module.__name__ == "__main__" or (file and not file.startswith(installed)):
            shipped.append(module)
            for value in list(vars(module).values()):
                own = isinstance(value, type(sys))
                pending.append(value if own else sys.modules.get(str(getattr(value, "__module__", ""))))
    added = [module for module in shipped if module.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
