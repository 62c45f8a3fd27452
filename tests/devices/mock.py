"""A device that exists on any machine, and is as strict as a GPU.

Its arrays lie in the CPU's memory. But numpy cannot read them, and they do not mix with those of
the CPU, except for scalars and indices. Every copy of an array between the two is counted.
"""

import collections
import sys

import torch
from torch.overrides import TorchFunctionMode

DEVICE = torch.device("xpu", 0)
_TAKE_CPU_INDICES = ("__getitem__", "__setitem__")


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl


def _is_ours(device):
    return isinstance(device, str | torch.device) and str(device).startswith(DEVICE.type)


def _as_cpu(value):
    return "cpu" if _is_ours(value) else value


def _arrays(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _arrays(value)


def generator(device="cpu", make=torch.Generator):
    return make(_as_cpu(device))


class MockDevice(TorchFunctionMode):
    """Attributes:
    transfers: how often each line of the library has copied more than a scalar.
    """

    def __init__(self):
        super().__init__()
        self.transfers = collections.Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        tensors = list(_arrays([*args, *kwargs.values()]))
        ours = any(isinstance(x, OnDevice) for x in tensors)
        if name == "__get__" and ours and function.__self__.__name__ in ("device", "is_cpu"):
            return DEVICE if function.__self__.__name__ == "device" else False
        if name in ("numpy", "__array__") and ours and not kwargs.get("force"):
            raise TypeError("can't convert a tensor on a device to numpy")
        target = self._target(name, args, kwargs, ours)
        if target is None and ours and name not in ("copy_", "grad"):
            checked = (
                tensors[:1] + tensors[len(tensors) - (name == "__setitem__") :]
                if name in _TAKE_CPU_INDICES
                else tensors
            )
            if any(
                x.ndim and not isinstance(x, OnDevice)
                for x in checked
                if name not in _TAKE_CPU_INDICES or x is tensors[0] or x.is_floating_point()
            ):
                raise RuntimeError(f"{name} expected all tensors to be on the same device")
        args = [_as_cpu(x) for x in args]
        kwargs = {key: _as_cpu(x) for key, x in kwargs.items()}
        found = function(*args, **kwargs)
        copies = name in ("to", "cpu", "type_as", "as_tensor", "numpy", "tolist") and tensors
        if copies and isinstance(tensors[0], OnDevice) != bool(target):
            self._count(tensors[0])
            found = found.clone() if isinstance(found, torch.Tensor) else found
        if ours if target is None else target:
            for array in _arrays([found]):
                array.__class__ = OnDevice
        return found

    def _target(self, name, args, kwargs, ours):
        """Whether the result is asked to be on the device, or None if that follows the inputs."""
        if name in ("cpu", "numpy", "tolist"):
            return False
        if kwargs.get("device") is not None:
            return _is_ours(kwargs["device"])
        if name in ("to", "type_as") and len(args) > 1 and not isinstance(args[1], torch.dtype):
            return isinstance(args[1], OnDevice) or _is_ours(args[1])
        if name in ("to", "as_tensor", "new_tensor"):
            return isinstance(args[0], OnDevice)
        return None

    def _count(self, array):
        frame = sys._getframe(2)
        while frame and (
            "/torch/" in frame.f_code.co_filename or frame.f_code.co_name == "to_numpy"
        ):
            frame = frame.f_back
        if array.numel() > 1:
            self.transfers[f"{frame.f_code.co_filename}:{frame.f_lineno}"] += 1
