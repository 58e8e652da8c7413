# A driven link whose cable pulls on it. Only the truth has such forces.
name: cabled
period: 0.02
joints:
  - {name: link, input: torque, unknown_force: 0.25}
dynamics:
  function: equations.py:cabled
  parameters:
    inertia: {value: 0.05, range: [0.04, 0.06]}
    damping: {value: 0.1, range: [0.05, 0.15]}
    spring: {value: 0}
    cogging: {value: 0}
    drag: {value: 0}
    dead_band: {value: 0}
constraints:
  bounds: {link: [-1.5, 1.5], link_rate: [-5, 5], torque: [-2, 2]}
backup: {state_weights: [2, 0.1], input_weights: [1]}
noise: [0.0005, 0.005]
task:
  start: {link: -1}
  goal: {link: 1.35}
  weights: {link: 1, link_rate: 0.01}
  episodes: 3
  steps: 80
simulation:
  parameters: {inertia: 0.055, damping: 0.08, spring: 0.2}
