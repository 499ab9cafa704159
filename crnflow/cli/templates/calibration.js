// Matching one slider to a detector, by hand or down the gradient that the generated adjoint gives.
const speed = data.sliders.findIndex(({ name }) => name === DETECTOR.parameter);
const tries = (window.tries = []);
const MOST_DESCENTS = 20;
let descent = null;

// The mean square error in (veh/km)² and its derivative by the slider: one run forward, and one back.
function tryIt() {
  simulation.tape = [];
  fill();
  const weight = 1e6 / DETECTOR.frames.length;
  const errors = new Map(DETECTOR.frames.map((frame, n) => [frame * data.steps, simulation.history[frame][DETECTOR.node] - DETECTOR.values[n]]));
  let [later, earlier] = [0, 0].map(() => new Float64Array(data.state.length));
  const gradient = new Float64Array(data.values.length);
  for (let step = simulation.tape.length; step > 0; step--) {
    later[data.slots[DETECTOR.node]] += 2 * weight * (errors.get(step) ?? 0);
    const { dt, values, tape, rates } = simulation;
    takeAdjointStep(data.tables.takeAdjointStep, (step - 1) * dt, dt, values, tape[step - 1], earlier, rates, gradient, later);
    [later, earlier] = [earlier, later];
  }
  const [slots, units] = data.sliders[speed].values;
  tries.push({
    value: simulation.settings[speed],
    misfit: weight * [...errors.values()].reduce((sum, error) => sum + error ** 2, 0),
    slope: slots.reduce((sum, slot, n) => sum + units[n] * gradient[slot], 0),
  });
}

// Downhill, by the secant of the slopes where that is not too far. Returns whether it moved.
function descend() {
  const { low, high } = data.sliders[speed];
  const [now, before] = [tries.at(-1), tries.at(-2) ?? tries.at(-1)];
  const curvature = (now.slope - before.slope) / (now.value - before.value);
  const distance = Math.min((high - low) / 10, curvature > 0 ? Math.abs(now.slope / curvature) : Infinity);
  if (distance < 1e-4 * (high - low)) return false;
  setSlider(speed, now.value - Math.sign(now.slope) * distance);
  tryIt();
  return true;
}

function showTries() {
  const { low, high, scale, unit, label } = data.sliders[speed];
  const now = tries.at(-1);
  let [context, at] = drawAxes(element("readings"), "time (s)", [0, simulation.time], "density (veh/km)", [0, 1000 * data.road.jam[0]]);
  DETECTOR.frames.forEach((frame, n) => drawDot(context, at(frame * data.interval, 1000 * DETECTOR.values[n]), 2.5, "#333"));
  drawLine(context, simulation.history.map((state, frame) => at(frame * data.interval, 1000 * state[DETECTOR.node])), data.palette[0]);
  const top = 1.2 * Math.max(...tries.map(({ misfit }) => misfit));
  [context, at] = drawAxes(element("tries"), `${label.toLowerCase()} (${unit})`, [low * scale, high * scale], "mean square error", [0, top]);
  for (const { value, misfit } of tries) drawDot(context, at(value * scale, misfit), 3, "#999");
  const tangent = [-0.05, 0.05].map((share) => at((now.value + share * (high - low)) * scale, now.misfit + share * (high - low) * now.slope));
  drawLine(context, tangent, data.palette[1]);
  drawDot(context, at(now.value * scale, now.misfit), 5, data.palette[1]);
  drawSpaceTime(element("diagram"), simulation, 0, data.scales[0]);
  element("misfit").textContent = `The model misses the readings by ${Math.sqrt(now.misfit).toFixed(1)} veh/km.`;
}

element("descend").addEventListener("click", () => {
  let left = MOST_DESCENTS;
  clearInterval(descent);
  if (lessMotion) while (left-- && descend());
  else descent = setInterval(() => (left-- && descend() ? show() : clearInterval(descent)), 450);
  show();
});
start({
  still: true,
  slide: () => (clearInterval(descent), tryIt()),
  show: () => (tries.at(-1)?.value !== simulation.settings[speed] && tryIt(), showTries()),
});
