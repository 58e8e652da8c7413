# A magnetic levitator at 500 Hz, in millimetres and amperes. It lowers its ball from 7 to 12 mm.
format: 1
name: levitator
period: 0.002

joints:
  - {name: gap, input: current, unit: mm, input_unit: A}

dynamics:
  function: rigs.py:levitator
  parameters:
    strength: {value: 1400000, range: [1300000, 1500000]}
    core: {value: 4, range: [3.8, 4.2]}

constraints:
  bounds: {gap: [3, 14], current: [0, 2.5]}

backup:
  setpoint: {gap: 8}
  state_weights: [1, 0.0003]
  input_weights: [5]

noise: [0.01, 1.5]
timing: {jitter: 0.0004}

task:
  start: {gap: 7}
  goal: {gap: 12}
  weights: {gap: 1, gap_rate: 0.0001}
  episodes: 4
  steps: 150

simulation:
  parameters: {strength: 1340000, core: 4.1}
