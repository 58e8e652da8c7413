# The longest delay, and a driver that filters its velocity.
name: late_link
period: 0.02
joints:
  - {name: link, input: torque, velocity_filter: 0.03}
dynamics:
  function: equations.py:link
  parameters:
    tip: {value: 0.5, range: [0.45, 0.55]}
    damping: {value: 0.05, range: [0.02, 0.1]}
constraints:
  bounds: {link: [-1.2, 1.2], link_rate: [-5, 5], torque: [-4, 4]}
backup: {state_weights: [10, 1], input_weights: [1]}
noise: [0.0005, 0.005]
timing: {delay: 0.1, jitter: 0.002}
task: {start: {link: -0.4}, goal: {link: 0.6}, weights: {link: 1, link_rate: 0.01}, steps: 100}
