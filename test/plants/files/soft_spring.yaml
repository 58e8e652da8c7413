# Far out, the backup policy cannot balance the strongest pull, which creeps and then runs away.
name: soft_spring
period: 0.02
joints:
  - {name: place, input: force}
dynamics:
  function: equations.py:soft_spring
  parameters:
    pull: {value: 10, range: [8, 12]}
    drag: {value: 1.5, range: [1, 2]}
    mass: {value: 1, range: [0.9, 1.1]}
constraints:
  bounds: {place: [-1, 1], place_rate: [-2, 2], force: [-20, 20]}
backup: {state_weights: [25, 10], input_weights: [1]}
noise: [0.0001, 0.002]
