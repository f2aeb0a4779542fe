"""Numba's private modules, its compiler's inner workings and its calling convention, in this one place.

A Numba that lacks a name used here is refused with `CompilerOff`. `tests/library/test_engine.py` tests each use.
"""

import pickle
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir

from pbicgsafe.errors import CompilerOff


def unsupported(cause: object) -> CompilerOff:
    return CompilerOff(
        f"pbicgsafe cannot compile its kernels with Numba {numba.__version__}: {cause}. "
        "Install pbicgsafe again, to get a version of Numba that it was tested with."
    )


try:
    from numba.core.ccallback import CFunc
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import CompilerBase, CompileResult, DefaultPassBuilder
    from numba.core.registry import cpu_target
    from numba.core.runtime import rtsys
    from numba.core.typing.templates import AttributeTemplate as AttributeTemplate
    from numba.extending import infer_getattr as infer_getattr
    from numba.extending import lower_setattr_generic as lower_setattr_generic
except ImportError as error:
    raise unsupported(error) from error

fingerprint = getattr(getattr(numba, "_dispatcher", None), "compute_fingerprint", numba.typeof)
"""Tells arguments' types apart. `numba.typeof` would take most of a small solve's time, but serves if this is gone."""
ENTRY = ir.FunctionType(ir.IntType(32), [ir.IntType(8).as_pointer(), ir.IntType(64).as_pointer()])
_NEEDLESS_PASSES = "inline_closure_likes", "nopython_rewrites", "with_lifting", "annotate_types"
"""For closures, array expressions, `with` and `inspect_types`, which our compiled code does without."""


class _HelperLibrary(JITCodeLibrary):
    _shared_module: Any
    """The module that callers link."""

    def _optimize_final_module(self) -> None:
        """Each caller optimises its own copy of a helper, so the original is left unoptimised, with no machine code."""
        self._shared_module = self._shared_module or self._final_module.clone()
        for original, copy in zip(self._final_module.functions, self._shared_module.functions, strict=True):
            if not original.is_declaration and original.linkage.name != "internal":
                original.linkage, copy.linkage = "available_externally", "linkonce_odr"


class _Pipeline(CompilerBase):
    """Numba's compiler, less the work that our code has no use for."""

    def define_pipelines(self) -> list[Any]:
        self.state.flags.no_cfunc_wrapper = True
        manager = DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [each for each in manager.passes if each[0].name() not in _NEEDLESS_PASSES]
        manager.finalize()
        return [manager]


class HelperPipeline(_Pipeline):
    """For a function that only compiled code calls."""

    def define_pipelines(self) -> list[Any]:
        self.state.library = _HelperLibrary(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        return super().define_pipelines()


class EntryPipeline(_Pipeline):
    """It adds an `ENTRY`. Numba's own entry for C takes the arguments one by one, and prints exceptions."""

    unpack: Callable[..., list[Any]]
    deliver: Callable[..., None]
    """A subclass writes the instructions that read the arguments from a call's words, and that store the result."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        compiled = super().compile_extra(function)
        context, described = compiled.target_context, compiled.fndesc
        module, kinds = context.create_module("entry"), (described.restype, described.argtypes)
        inner = ir.Function(module, context.call_conv.get_function_type(*kinds), described.llvm_func_name)
        entry = ir.Function(module, ENTRY, f"entry.{described.llvm_cfunc_wrapper_name}")
        builder, (exception, call) = ir.IRBuilder(entry.append_basic_block()), entry.args
        arguments = self.unpack(context, builder, call, described.argtypes)
        status, result = context.call_conv.call_function(
            builder, inner, *kinds, arguments, attrs=("noinline",)
        )
        with builder.if_then(status.is_error, likely=False):
            builder.store(status.excinfoptr, builder.bitcast(exception, status.excinfoptr.type.as_pointer()))
            builder.ret(status.code)
        self.deliver(builder, call, result, described.restype)
        builder.ret(ENTRY.return_type(0))
        compiled.library.add_ir_module(module)
        return compiled


def call_entry(context: Any, builder: Any, entry: Any, words: Any) -> None:
    """Call an `ENTRY` from a function of Numba's, which passes on its exception."""
    exception = builder.bitcast(context.call_conv._get_excinfo_argument(builder.function), ENTRY.args[0])
    status = builder.call(entry, [exception, words])
    with builder.if_then(builder.icmp_signed("!=", status, status.type(0)), likely=False):
        builder.ret(status)


def raise_error(context: Any, builder: Any, error: Exception | None = None) -> None:
    """Return with this exception, or with the one that Python has already set."""
    if error:
        context.call_conv.return_user_exc(builder, type(error), error.args)
    else:
        context.call_conv.return_exc(builder)


def compiler_of(function: Any, cache: Any, signature: Any = None, pipeline: type = _Pipeline) -> Any:
    """What `numba.cfunc` makes of a signature, or else `numba.njit`, with our cache and nothing compiled yet.

    Compiled code cannot allocate: without Numba's reference counting it compiles sooner, and takes less time to call.
    """
    options = {"error_model": "numpy", "_nrt": False}
    if signature:
        compiler = CFunc(function, (signature.args, signature.return_type), {}, options, pipeline)
    else:
        compiler = numba.njit(nogil=True, pipeline_class=pipeline, **options)(function)
    compiler._cache = cache or compiler._cache
    return compiler


def entry_of(compiled: Any) -> int:
    """The address of what `EntryPipeline` has added. It has its own name, so Numba's entry cannot pass for it."""
    if address := compiled._library.get_pointer_to_function(f"entry.{compiled.native_name}"):
        return address
    raise unsupported("it has left out the entry that pbicgsafe adds to a kernel")


def load_compiler() -> None:
    """Import what compiling needs, which is otherwise left until a kernel is not found in the cache."""
    cpu_target.target_context.refresh()


def processor() -> tuple[str, ...]:
    """The one that Numba compiles for, with its features."""
    return cpu_target.target_context.codegen().magic_tuple()


def serialised(compiled: Any) -> bytes | None:
    """None if the code holds addresses of this process."""
    return None if compiled.library.has_dynamic_globals else pickle.dumps(compiled._reduce())


def restored(data: bytes) -> Any:
    """Numba's own cache first calls `load_compiler`, which takes longer than loading a solve's kernels."""
    rtsys.initialize(cpu_target.target_context)
    return CompileResult._rebuild(cpu_target.target_context, *pickle.loads(data))
