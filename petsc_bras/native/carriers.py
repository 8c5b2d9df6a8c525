"""Python objects composed on PETSc ones, whose own Python attributes would not survive MatCopy or MatAXPY."""

from typing import Any

from petsc4py import PETSc


def carry(target: PETSc.Object, name: str, payload: object) -> None:
    """Compose on `target`, under `name`, a PETSc object that holds `payload`. One that is there already is reused."""
    # The carrier is a null space since that is all that fieldsplit passes on from an IS to its block.
    carrier = target.query(name)
    if not isinstance(carrier, PETSc.NullSpace):
        carrier = PETSc.NullSpace().create(constant=True, comm=target.comm)
        target.compose(name, carrier)
    carrier.setAttr("petsc_bras_payload", payload)
    carrier.stateIncrease()


def carried(carrier: PETSc.Object | None) -> Any:
    """Return the payload of an object that `carry` has composed, or None if there is no such object."""
    if not carrier:
        return None
    return carrier.getAttr("petsc_bras_payload")
