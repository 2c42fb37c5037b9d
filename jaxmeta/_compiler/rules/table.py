"""Every primitive that the compiler covers, apart from calls, loops and branches."""

from . import arithmetic, complex_numbers, indexing, random_bits, rearranging, reductions
from .rewritten import REWRITES
from .site import Rule, RuleOnParts

__all__ = ["ON_PARTS", "PART_BY_PART", "REAL", "REWRITES", "SELF_DEFINED", "UNCHANGED"]

# Rules for real numbers, integers and flags.
REAL: dict[str, Rule] = {
    **arithmetic.RULES,
    **rearranging.RULES,
    **indexing.RULES,
    **reductions.RULES,
    **random_bits.RULES,
    # Equinox's loops use this to hold back the members that have finished.
    "select_if_vmap": lambda site, going, new, old: arithmetic.select(site, going, old, new),
}

# Those of them that serve complex numbers and random keys too, one part at a time.
PART_BY_PART = frozenset(rearranging.RULES) | frozenset(
    """add add_any sub neg select_n select_if_vmap reduce_sum dynamic_slice dynamic_update_slice
    scatter scatter-add scatter-sub optimization_barrier""".split()
)

# Rules that see both parts at once.
ON_PARTS: dict[str, RuleOnParts] = {**complex_numbers.RULES, **random_bits.RULES_ON_KEYS}

# Compound operations of JAX, its libraries and jaxmeta, and the method by which each spells itself out.
SELF_DEFINED = {
    "call_hi_primitive": "to_lojax",
    "maybe_set": "impl",
    "linear_solve": "impl",
    "vprim": "impl",
    "grid_convolution": "impl",
}

# Marks for other transformations. Their results are their first operands.
UNCHANGED = frozenset(
    """copy copy_p stop_gradient name device_put random_clone nonbatchable nondifferentiable_backward
    nontraceable jaxmeta_marker""".split()
)
