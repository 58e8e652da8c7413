# No end stops, and an encoder that counts within one turn.
name: turntable
period: 0.02
joints:
  - {name: table, input: torque, wrap: true}
dynamics:
  function: drives.py:turntable
  parameters:
    inertia: {value: 0.08, range: [0.07, 0.09]}
    cable: {value: 0}
constraints:
  bounds: {table_rate: [-7, 7], torque: [-1.5, 1.5]}
backup: {state_weights: [2, 0.3], input_weights: [1]}
noise: [0.0005, 0.01]
timing: {jitter: 0.002}
task: {start: {table: 2.5}, goal: {table: -2.5}, weights: {table: 1, table_rate: 0.01}, steps: 100}
