# A ball on a beam of 1 m. It rolls from one side to 10 cm before the other end.
format: 1
name: ball_on_beam
period: 0.02

# The beam is not quite straight, nor quite balanced.
joints:
  - {name: ball, reports_velocity: false, unknown_acceleration: 0.01, unit: m}
  - {name: beam, input: torque, unknown_force: 0.01, unit: rad}

dynamics:
  function: rigs.py:ball_on_beam
  parameters:
    ball_mass: {value: 0.065, range: [0.06, 0.07]}
    beam_inertia: {value: 0.03, range: [0.026, 0.034]}
    damping: {value: 0.02, range: [0.01, 0.05]}
    rolling_drag: {value: 0, range: [0, 0.1]}

constraints:
  bounds: {ball: [-0.5, 0.5], beam: [-0.35, 0.35], torque: [-1.5, 1.5]}

backup:
  state_weights: [20, 2, 10, 0.2]
  input_weights: [1]

# Without this, the ball brakes so late that up to 4% of the ticks find no plan.
planner: {reserve: 0.06}

noise: [0.001, 0, 0.0005, 0.01]

task:
  start: {ball: -0.25}
  goal: {ball: 0.4}
  weights: {ball: 1, ball_rate: 0.02, beam: 0.1}
  episodes: 4
  steps: 150

simulation:
  parameters: {ball_mass: 0.068, beam_inertia: 0.028, damping: 0.04, rolling_drag: 0.05}
