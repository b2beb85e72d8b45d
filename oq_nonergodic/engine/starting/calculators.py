"""Giving a job with our branches our calculators and our workers."""

from typing import Any

from oq_nonergodic.engine import fast, patches, switch
from oq_nonergodic.engine.patches import catalogue


def choose_calculator(calculator: Any, oq: Any) -> None:
    """Swap a calculator's class for ours, if we have one, before the engine initializes it."""
    if switch.is_stock() or not patches.is_on(catalogue.CURVE_NOTICES):
        return
    from oq_nonergodic.engine.fast.calculator import NonErgodicCalculator

    if type(calculator) is NonErgodicCalculator.__base__:
        patches.swap_class(calculator, NonErgodicCalculator)
    if fast.turned_off():
        return
    if patches.is_on(catalogue.QUICK_PREPARATION):
        from oq_nonergodic.engine.fast.preparation import NonErgodicPreparation

        if type(calculator) is NonErgodicPreparation.__base__:
            patches.swap_class(calculator, NonErgodicPreparation)
    has_tasks = oq.calculation_mode in fast.MODES and oq.concurrent_tasks
    if has_tasks and patches.is_on(catalogue.WORKERS):
        from oq_nonergodic.engine.workers import processes

        processes.fork()
