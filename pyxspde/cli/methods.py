"""``pyxspde methods``."""

from pyxspde.cli import options
from pyxspde.cli.messages import print_table
from pyxspde.engine.methods.registry import all_entries, load_plugin_file


def methods(plugins: options.Plugins = None) -> None:
    """List the integration methods, with the calculus and orders that they declare."""
    for plugin in plugins or ():
        load_plugin_file(plugin)
    rows: list[tuple[str, ...]] = [("method", "calculus", "order", "weak order", "plugin", "notes")]
    for method, origin in all_entries():
        orders = ["-" if n is None else f"{float(n):g}" for n in (method.order, method.weak_order)]
        notes = [f"also named {', '.join(method.aliases)}"] if method.aliases else []
        notes += ["needs project"] if method.projects else []
        rows.append((method.name, method.calculus or "-", *orders, origin, "; ".join(notes)))
    print_table(rows)
