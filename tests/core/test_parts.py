import jax

from pdjax.core.parts import Part, static


class Shift(Part):
    size: float
    label: str = static(default="")


class Stretch(Shift):
    pass


def test_classes_with_like_fields_never_share_compiled_code():
    structures = map(jax.tree.structure, [Shift(1.0), Stretch(1.0), Shift(1.0, "a"), Shift(2.0)])
    first, *others = structures
    assert [first == other for other in others] == [False, False, True]


def test_a_part_passes_through_jit():
    found = jax.jit(lambda part: part.replace(size=2 * part.size))(Stretch(3.0, "a"))
    assert (type(found), found.size, found.label) == (Stretch, 6, "a")
