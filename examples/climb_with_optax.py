"""Climb a particle filter's log likelihood by its gradient, on simulated counts."""

import jax
import jax.numpy as jnp
import optax

import popjax as pj

STEPS = 200
system, particle_filter = pj.bind("ricker"), pj.filters.Filter("bootstrap", 1024)
solver = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))


def loss(point, key):
    params, _ = system.space.constrain(point)
    return -particle_filter(key, system, params).log_likelihood


def step(carry, key):
    point, state = carry
    value, gradient = jax.value_and_grad(loss)(point, key)
    change, state = solver.update(gradient, state)
    return (point + change, state), -value


start = jnp.zeros(system.space.size)
(point, _), heights = jax.lax.scan(step, (start, solver.init(start)), jax.random.split(jax.random.key(0), STEPS))
print(f"The log likelihood of the simulated data rose from {heights[0]:.1f} to {heights[-20:].mean():.1f}, at")
print({name: round(float(value), 3) for name, value in system.space.constrain(point)[0].items()})
