"""Compiling a function that only other compiled functions call.

Numba optimises each function and makes machine code of it, and then does both again inside every caller, and every
caller's caller. Here a helper is only translated, so that work is done once, in the kernel that Python calls.
"""

from llvmlite.binding import Linkage, ModuleRef, parse_assembly
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.dispatcher import Dispatcher
from numba.core.types import unliteral


class _LinkedOnlyLibrary(JITCodeLibrary):
    _final_module: ModuleRef

    def _optimize_functions(self, module: ModuleRef) -> None:
        module.data_layout = str(self.codegen.target_data)

    def _optimize_final_module(self) -> None:
        """Keep only the variables before machine code is generated. The functions are linked into the callers."""
        self._shared_module = module = self._final_module
        for function in module.functions:
            if not function.is_declaration and function.linkage == Linkage.external:
                function.linkage = Linkage.linkonce_odr
        variables = [str(variable) for variable in module.global_variables if variable.linkage == Linkage.common]
        self._final_module = parse_assembly("\n".join(variables))


class LinkedOnlyCompiler(Compiler):
    def define_pipelines(self) -> object:
        self.state.library = _LinkedOnlyLibrary(self.state.targetctx.codegen(), "helper")
        return super().define_pipelines()


def register_unliteral_typing(dispatcher: Dispatcher) -> None:
    """Type literal arguments as their base types. Numba would otherwise compile once for each, such as True and 0."""
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda argument_types, keyword_types: resolve(
        tuple(map(unliteral, argument_types)), keyword_types
    )
