"""An import-linter contract: other packages use a package only through its ``__init__``."""

from importlinter import Contract, ContractCheck, fields, output


def _is_within(module, package):
    return module == package or module.startswith(f"{package}.")


class Doors(Contract):
    open_modules = fields.SetField(subfield=fields.StringField())

    def check(self, graph, verbose):
        packages = {module.rpartition(".")[0] for module in graph.modules}
        faults = []
        for module in sorted(graph.modules - packages - self.open_modules):
            home = module.rpartition(".")[0]
            for importer in sorted(graph.find_modules_that_directly_import(module)):
                is_enclosing_init = _is_within(home, importer)
                if not _is_within(importer, home) and not is_enclosing_init:
                    faults.append(f"{importer} imports {module}; import it from {home}")
        return ContractCheck(kept=not faults, metadata={"faults": faults})

    def render_broken_contract(self, check):
        for fault in check.metadata["faults"]:
            output.print_error(fault)
