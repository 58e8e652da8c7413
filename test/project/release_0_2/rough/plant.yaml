# Every flaw of a joint, with an encoder only.
name: rough_link
period: 0.02
joints:
  - name: link
    input: torque
    reports_velocity: false
    resolution: 0.0015
    bias: 0.01
    dry_friction: [0.03, 0.08]
    lag: [0.008, 0.014]
dynamics:
  function: equations.py:link
  parameters:
    tip: {value: 0.5, range: [0.45, 0.55]}
    damping: {value: 0.05, range: [0.02, 0.1]}
constraints:
  bounds: {link: [-1.2, 1.2], link_rate: [-5, 5], torque: [-4, 4]}
backup: {state_weights: [30, 1], input_weights: [1]}
noise: [0.0002, 0]
timing: {delay: 0.03, jitter: 0.004}
task: {start: {link: -0.5}, goal: {link: 0.8}, weights: {link: 1, link_rate: 0.01}, steps: 100}
