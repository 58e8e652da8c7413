# A payload that may be put on or taken off at any moment.
name: hoist
period: 0.04
joints:
  - {name: height, input: force}
dynamics:
  function: equations.py:hoist
  parameters:
    payload: {value: 0, range: [0, 0.8], varies: true}
    drag: {value: 2, range: [1, 4]}
constraints:
  bounds: {height: [-0.5, 0.5], height_rate: [-1.2, 1.2], force: [0, 70]}
backup: {state_weights: [600, 30], input_weights: [0.05]}
stop_command: [30]
noise: [0.0003, 0.003]
timing: {jitter: 0.004}
task: {start: {height: -0.2}, goal: {height: 0.3}, weights: {height: 1, height_rate: 0.01}}
