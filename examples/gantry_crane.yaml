# A gantry crane, in metres, tonnes and kilonewtons. It carries a load for 14 m and lifts it by 3 m.
format: 1
name: gantry_crane
period: 0.1

# The rail may slope, and a breeze may push the load.
joints:
  - {name: trolley, input: drive, unknown_force: 0.1, unit: m, input_unit: kN}
  - {name: rope, input: tension, unit: m, input_unit: kN}
  - {name: sway, unknown_acceleration: 0.002, unit: rad}

dynamics:
  function: rigs.py:gantry_crane
  parameters:
    trolley: {value: 2.0, range: [1.9, 2.1]}
    load: {value: 3.0, range: [2.8, 3.2]}
    rail_drag: {value: 0.3, range: [0.1, 0.6]}

constraints:
  bounds:
    trolley: [-10, 10]
    trolley_rate: [-2, 2]
    rope: [2, 9]
    rope_rate: [-1, 1]
    sway: [-0.15, 0.15]
    drive: [-6, 6]
    tension: [15, 45]

backup:
  setpoint: {rope: 5.5}
  state_weights: [1, 2, 50, 20, 100, 100]
  input_weights: [0.3, 0.1]

stop_command: [0, 30]
noise: [0.002, 0.01, 0.002, 0.01, 0.001, 0.003]

task:
  start: {trolley: -7, rope: 7}
  goal: {trolley: 7, rope: 4}
  weights: {trolley: 1, trolley_rate: 0.2, rope: 1, rope_rate: 0.2, sway: 50}
  episodes: 4
  steps: 180

simulation:
  parameters: {trolley: 2.06, load: 3.12, rail_drag: 0.5}
