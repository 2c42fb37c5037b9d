"""Whole programs against XLA: loops, branches, and arrays that change in place."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import LANES, assert_agrees, natively
from jax import lax


class RandomProgram:
    """Acts on a list of integer arrays, which wrap around, so that any fault changes the answer."""

    def __init__(self, seed):
        self.seed = seed

    def __call__(self, *arrays):
        rng = np.random.default_rng(self.seed)
        # The last arrays are the same for all members, until the program mixes others in.
        shared = [lax.iota("int32", a.size).reshape(a.shape) for a in arrays[1:3]]
        return self.block([*arrays, *shared], rng, 3)

    def block(self, state, rng, depth):
        state = list(state)
        for _ in range(rng.integers(2, 6)):
            if depth and rng.random() < 0.4:
                kind = rng.choice([self.repeat, self.scan, self.branch])
                state = list(kind(state, int(rng.integers(2**30)), depth - 1))
            else:
                target = rng.integers(len(state))
                state[target] = self.changed(state[target], state, rng)
        return state

    def inner(self, state, seed, depth, outer):
        """Some arrays are carried, and the others read from outside."""
        rng = np.random.default_rng(seed)
        given = [old if rng.random() < 0.15 else new for new, old in zip(state, outer, strict=True)]
        return self.block(given, rng, depth)

    def repeat(self, state, seed, depth):
        turns = self.number(state, np.random.default_rng(seed)) % 4
        return lax.while_loop(
            lambda s: s[0] < turns,
            lambda s: (s[0] + 1, self.inner([s[1][0] + s[0], *s[1][1:]], seed, depth, state)),
            (jnp.int32(0), state),
        )[1]

    def scan(self, state, seed, depth):
        def step(carried, row):
            after = self.inner(
                [carried[0] + row.sum(dtype="int32"), *carried[1:]], seed, depth, state
            )
            return after, carried[1][seed % 2] + after[1][0]

        after, rows = lax.scan(step, state, state[1], reverse=bool(seed & 2))
        return [after[0], after[1] ^ rows, *after[2:]]

    def branch(self, state, seed, depth):
        branches = [
            lambda s, n=n: self.inner(s, seed + n, depth, state) for n in range(seed % 2 + 1)
        ]
        which = self.number(state, np.random.default_rng(seed)) % 3
        return lax.switch(which, [*branches, lambda s: s][:: 1 if seed & 2 else -1], state)

    def number(self, state, rng):
        x = state[rng.integers(len(state))].ravel()
        choice = rng.integers(3)
        return [x[rng.integers(len(x))], x.max(), x.sum(dtype="int32")][choice] >> 1

    def changed(self, x, state, rng):
        other = state[rng.integers(len(state))]
        y = other if other.shape == x.shape else jnp.resize(other, x.shape)
        n, flat, cut = self.number(state, rng), x.ravel(), int(rng.integers(x.size + 1))
        choices = [
            lambda: x * 3 + y,
            lambda: y,
            lambda: jnp.where(x > y, x - n, y * 5),
            lambda: x + jnp.roll(y, 1) - jnp.roll(x, -1),
            lambda: flat[::-1],
            lambda: jnp.concatenate([flat[cut:] + 1, y.ravel()[:cut]]),
            lambda: flat.at[n % (x.size + 2)].set(y.ravel()[0]),
            lambda: flat.at[cut // 2].add(n),
            lambda: flat.at[y.ravel() % x.size].add(flat),
            lambda: flat[y.ravel() % (x.size + 1)] + flat,
            lambda: lax.dynamic_update_slice(flat, y.ravel()[: cut // 2] + 1, (n % 5,)),
            lambda: jnp.stack([row * 7 + n for row in jnp.atleast_1d(x + y)][::-1]),
            lambda: x + (jnp.outer(flat, y.ravel()[:9]) @ y.ravel()[:9]).reshape(x.shape),
            lambda: jnp.broadcast_to(n, x.shape),
        ]
        return choices[rng.integers(len(choices))]().reshape(x.shape)


def check_random_program(seed):
    rng = np.random.default_rng(seed)
    wide = int(rng.choice([2, 5, 8, 19]))
    shapes = [(), (3, wide), (wide,), (3, wide), (wide,)]
    columns = [rng.integers(-50, 50, (11, *shape), "int32") for shape in shapes]
    assert_agrees(RandomProgram(seed), *columns, narrow=seed % 4 == 0)


@pytest.mark.parametrize("seed", range(16))
def test_random_programs(seed):
    check_random_program(seed)


def test_a_member_that_skips_a_loop_does_not_spin_in_it():
    def function(n):
        def count_down(n):
            return lax.while_loop(lambda s: s[0] != 0, lambda s: (s[0] - 1, s[1] + 2), (n, 0))[1]

        return lax.cond(n >= 0, count_down, lambda n: n, n)

    np.testing.assert_array_equal(natively(function, [3, -1, 0, -5]), [6, -1, 0, -5])


def test_loops_under_vmap_and_loops_of_no_turns():
    def collatz(n):
        def step(s):
            return jnp.where(s[0] % 2, 3 * s[0] + 1, s[0] // 2), s[1].at[s[0] % 6].add(1)

        return lax.while_loop(lambda s: s[0] > 1, step, (n, jnp.zeros(6)))

    def function(n):
        def step(total, x):
            return total + x, total

        return (
            jax.vmap(collatz)(n),
            lax.scan(step, n[0], n[:0]),
            lax.scan(step, n[0], n, unroll=True),
        )

    assert_agrees(function, np.random.default_rng(0).integers(1, 30, (9, 7)))


def test_equinoxs_checkpointed_loop_and_its_gradient():
    def function(x, turns):
        def total(x):
            def step(s):
                return s[0] + 1, jnp.sin(s[1]) + jnp.roll(s[1], 1) / 2

            loop = eqxi.while_loop(
                lambda s: s[0] < turns, step, (0, x), kind="checkpointed", checkpoints=3
            )
            return loop[1].sum()

        return jax.value_and_grad(total)(x)

    x = np.random.default_rng(1).normal(size=(9, 6))
    assert_agrees(function, x, np.arange(9) * 2, rtol=1e-12, atol=1e-14, narrow=False)


@pytest.mark.parametrize("lanes", LANES)
def test_a_quotient_that_is_rounded_or_compared_is_exact(lanes):
    def function(period):
        def step(_, n):
            return None, (jnp.floor(n * period / period), (n * period / period) >= n)

        return lax.scan(step, None, jnp.arange(20.0))[1]

    seasons, reached = natively(function, np.arange(1.0, 200), lanes=lanes)
    assert (seasons == np.arange(20)).all() and reached.all()
