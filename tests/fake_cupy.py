"""A strict stand-in for CuPy. Its arrays never turn into NumPy's by themselves, and every copy to the host is counted.

Its RawModule builds the real `__global__` entry point for the CPU, and runs it a thread at a time between guard bands.
"""

import ctypes
from functools import partial
from types import SimpleNamespace

import numpy as np
import scipy.fft
import scipy.sparse

from ctrecon.backend import compiler

downloads = []  # the size of each
# NumPy functions that are known to hand CuPy arrays on to CuPy.
_FUNCTIONS = {np.vdot, np.zeros_like, np.ones_like, np.empty_like, np.stack, np.clip, np.where, np.cumsum}
_METHODS = {"reshape", "astype", "copy", "sum", "mean", "max", "min", "fill", "swapaxes", "ravel", "clip", "any", "all"}


def _inside(value):
    if isinstance(value, list | tuple):
        return type(value)(map(_inside, value))
    if isinstance(value, np.ndarray) and value.ndim:
        raise TypeError("a host array was mixed with device arrays")
    return value._values if isinstance(value, ndarray) else value


def _through(function, *arguments, **keywords):
    result = function(*_inside(arguments), **{key: _inside(value) for key, value in keywords.items()})
    return ndarray(np.asarray(result)) if isinstance(result, np.ndarray | np.generic) else result


class ndarray(np.lib.mixins.NDArrayOperatorsMixin):
    __cuda_array_interface__ = None

    def __init__(self, values):
        self._values = values

    def __array__(self, *arguments, **keywords):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __array_ufunc__(self, ufunc, method, *arguments, **keywords):
        return _through(ufunc, *arguments, **keywords) if method == "__call__" else NotImplemented

    def __array_function__(self, function, types, arguments, keywords):
        return _through(function, *arguments, **keywords) if function in _FUNCTIONS else NotImplemented

    def __getattr__(self, name):
        if name in _METHODS:
            return lambda *arguments, **keywords: _through(getattr(self._values, name), *arguments, **keywords)
        if name in ("shape", "dtype", "ndim", "size", "flags", "itemsize", "T", "real"):
            return _through(getattr, self, name)
        raise AttributeError(name)

    def __getitem__(self, index):
        return _through(self._values.__getitem__, index)

    def __setitem__(self, index, value):
        self._values[_inside(index)] = _inside(value)

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[n] for n in range(len(self)))

    def __float__(self):
        return float(self.get())

    def __bool__(self):
        return bool(self.get())

    def get(self):
        downloads.append(self._values.size)
        return self._values.copy()


_SHIM = """
#define __global__
#define __device__
#define __forceinline__ inline
static struct { unsigned x; } blockIdx, blockDim, gridDim, threadIdx;
extern "C" { float sqrtf(float), expf(float), logf(float); double sqrt(double), exp(double), log(double); }
"""
_LAUNCHER = """
template <class T> constexpr char tag = '?';
template <> constexpr char tag<i64> = 'q';
template <> constexpr char tag<double> = 'd';
template <class T> constexpr char tag<T*> = sizeof(T) == 4 ? 'F' : T(0.5) ? 'D' : 'Q';
template <class T> T next(const i64*& words) { T out; __builtin_memcpy(&out, words++, 8); return out; }
struct Call { template <class... A> Call(void (*f)(A...), A... a) { f(a...); } };
template <class... A> const char* tags(void (*)(A...)) { static const char text[] = {tag<A>..., 0}; return text; }
template <class... A> void run(void (*f)(A...), const i64* words) { Call{f, next<A>(words)...}; }
extern "C" const char* signature() { return tags(entry); }
extern "C" void launch(unsigned blocks, unsigned threads, const i64* words) {
  gridDim.x = blocks, blockDim.x = threads;
  for (blockIdx.x = blocks; blockIdx.x--;) for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x)
    run(entry, words);
}
"""
_GUARD = 4096


class RawModule:
    def __init__(self, code, options):
        self.library = compiler.build(_SHIM + code + _LAUNCHER, ["g++"])
        self.library.signature.restype = ctypes.c_char_p

    def get_function(self, name):
        assert hasattr(self.library, name)
        return self._launch

    def _launch(self, grid, block, arguments):
        assert 0 < block[0] <= 1024
        assert grid[0] > 0
        words, buffers = [], {}
        for value, tag in zip(arguments, self.library.signature().decode(), strict=True):
            if isinstance(value, ndarray):
                array = value._values
                assert tag == {"float32": "F", "float64": "D", "int64": "Q"}[array.dtype.name]
                assert array.flags.c_contiguous
                guarded = np.pad(array.ravel(), _GUARD, constant_values=np.nan)
                words.append(buffers.setdefault(array.ctypes.data, (array, guarded))[1][_GUARD:].ctypes.data)
            else:  # as CuPy passes Python's own values
                assert tag in {int: "q", float: "d", type(None): "FDQ"}[type(value)]
                words.append(int(np.array(value or type(value or 0)(0)).view(np.int64)))
        self.library.launch(grid[0], block[0], (ctypes.c_int64 * len(words))(*words))
        for array, guarded in buffers.values():
            assert np.isnan(guarded[:_GUARD]).all(), "a kernel wrote before an array"
            assert np.isnan(guarded[-_GUARD:]).all(), "a kernel wrote past an array"
            array[...] = guarded[_GUARD:-_GUARD].reshape(array.shape)


def asarray(values):
    return values if isinstance(values, ndarray) else ndarray(np.array(values))


def zeros(shape, dtype):
    return ndarray(np.zeros(shape, dtype))


def empty(shape, dtype):
    return ndarray(np.full(shape, np.nan, dtype))


def get_default_memory_pool():
    return SimpleNamespace(free_bytes=lambda: 0)


class _Sparse:
    def __init__(self, matrix):
        assert scipy.sparse.issparse(matrix)
        self.matrix = matrix

    def __matmul__(self, vector):
        return _through(self.matrix.__matmul__, vector)


__version__ = "13.0"
state = SimpleNamespace(device=0, free=8 * 10**9)
cuda = SimpleNamespace(
    Device=lambda number: SimpleNamespace(use=lambda: setattr(state, "device", number)),
    runtime=SimpleNamespace(
        CUDARuntimeError=RuntimeError,
        getDeviceCount=lambda: 4,
        getDevice=lambda: state.device,
        getDeviceProperties=lambda number: {"name": b"stand-in"},
        driverGetVersion=lambda: 12000,
        memGetInfo=lambda: (state.free, 8 * 10**9),
    ),
)
fft = SimpleNamespace(
    **{name: partial(_through, getattr(scipy.fft, name)) for name in ("rfft", "irfft", "dctn", "idctn")}
)
sparse = SimpleNamespace(csr_matrix=_Sparse)
