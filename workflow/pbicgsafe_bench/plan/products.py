"""The tables and figures as tasks. workflow/rules/products.smk lists them."""

from collections.abc import Callable, Container
from typing import Any

from pbicgsafe_bench.jobs.sources import code
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.plan import files
from pbicgsafe_bench.plan.solves import Solves


def _value(given: Any) -> Any:
    return given() if callable(given) else given


class Product:
    def __init__(self, module: str, *inputs: list[str] | Callable[[], list[str]], **settings: Any) -> None:
        """`module` is followed by :FUNCTION if that does not bear the product's name."""
        self.module, _, self.function = module.partition(":")
        self.inputs, self.settings = inputs, settings


def _outputs(name: str) -> list[str]:
    if name.endswith(".html"):
        return [f"results/{name}"]
    if name.endswith(".png"):
        return files.figure(name.removesuffix(".png"))
    data, record = files.table(name)
    return [data, record] if "/" in name else [data, f"results/{name}.md", f"results/{name}.tex", record]


class Products:
    def __init__(self, solves: Solves, **parts: dict[str, Product]) -> None:
        """A part is made by one job, in its order."""
        self.solves, self.parts = solves, parts
        self.by_name = {name: product for part in parts.values() for name, product in part.items()}
        self._indexes = {path: files.index(part) for part in parts for path in self.files(parts[part])}
        self._tasks: dict[str, Task] = {}

    def task(self, name: str) -> Task:
        if name not in self._tasks:
            product = self.by_name[name]
            inputs = [path for each in product.inputs for path in _value(each)]
            settings = {key: _value(each) for key, each in product.settings.items()}
            function = f"{product.module}:{product.function or name.removesuffix('.png')}"
            settings["code"] = code(product.module)
            self._tasks[name] = Task(settings, inputs, _outputs(name), function)
        return self._tasks[name]

    def tasks(self, part: str, wanted: Container[str]) -> list[Task]:
        tasks = [self.task(name) for name in self.parts[part] if name in wanted]
        return files.indexed(tasks, files.index(part))

    def files(self, wanted: Container[str]) -> list[str]:
        return [path for name in self.by_name if name in wanted for path in _outputs(name)]

    def needed_by(self, tasks: list[Task]) -> list[str]:
        """What their rule asks Snakemake for, to get their inputs from the jobs that make many files."""
        made = {path for task in tasks for path in task.outputs}
        paths = (str(path) for task in tasks for path in task.inputs if path not in made)
        return self.solves.via(self._indexes.get(path, path) for path in paths)
