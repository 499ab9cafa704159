// The buttons, the sliders and the numbers beside the pictures.
const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const simulation = (window.simulation = new Simulation(data));
const FRAME_MILLISECONDS = 33;
const SLIDER_KEYS = { ArrowRight: 1, ArrowUp: 1, ArrowLeft: -1, ArrowDown: -1 };
let scales, timer = null;

const rounded = (number) => String(Number(number.toPrecision(4)));
const withUnit = (number, name) => `${rounded(number)} ${Object.hasOwn(data.units, name) ? data.units[name] : ""}`.trim();

function show() {
  const species = element("shown").selectedIndex;
  const name = data.species[species];
  const scale = scales[species];
  for (const value of simulation.row(species).filter(Number.isFinite)) {
    [scale[0], scale[1]] = [Math.min(scale[0], value), Math.max(scale[1], value)];
  }
  drawGraph(element("graph"), simulation, species, scale);
  (data.graph.size > 1 ? drawSpaceTime : drawCurves)(element("diagram"), simulation, species, scale);
  const first = (simulation.frame + 1 - simulation.history.length) * data.interval;
  const total = (n) => simulation.row(n).reduce((sum, x, node) => sum + x / data.graph.per_volume[node], 0);
  const texts = {
    clock: `t = ${withUnit(simulation.time, "time")}`,
    low: `${name} = ${rounded(scale[0])}`,
    high: withUnit(scale[1], name),
    from: `t = ${withUnit(first, "time")}`,
    to: withUnit(first + data.frames * data.interval, "time"),
    totals: `Concentration × volume, over all nodes: ${data.species.map((each, n) => `${each} ${rounded(total(n))}`).join(", ")}`,
  };
  for (const [id, text] of Object.entries(texts)) element(id).textContent = text;
}

function setPlaying(playing) {
  clearInterval(timer);
  timer = playing ? setInterval(advance, FRAME_MILLISECONDS) : null;
  element("play").textContent = playing ? "Pause" : "Play";
}

function advance() {
  const fault = simulation.fault() || simulation.advance();
  if (fault) {
    setPlaying(false);
    element("fault").textContent = `Stopped, since ${fault}. Move the sliders back, and press Reset.`;
  }
  show();
}

function reset() {
  simulation.reset();
  scales = structuredClone(data.scales);
  element("fault").textContent = "";
  show();
}

data.sliders.forEach(({ value, low, high }, number) => {
  const [slider, output] = [element(`slider-${number}`), element(`number-${number}`)];
  const apply = () => {
    simulation.set(number, slider.valueAsNumber);
    output.textContent = rounded(slider.valueAsNumber);
    show();
  };
  output.textContent = rounded(value);
  slider.addEventListener("input", apply);
  // Browsers differ in how far a key moves a slider that takes any number.
  slider.addEventListener("keydown", (event) => {
    if (!Object.hasOwn(SLIDER_KEYS, event.key)) return;
    event.preventDefault();
    slider.valueAsNumber += (SLIDER_KEYS[event.key] * (high - low)) / 50;
    apply();
  });
});
element("play").addEventListener("click", () => setPlaying(timer === null));
element("step").addEventListener("click", () => {
  setPlaying(false);
  advance();
});
element("reset").addEventListener("click", reset);
element("shown").addEventListener("change", show);
window.addEventListener("resize", show);
element("scale").style.background = `linear-gradient(to right, ${[0, 0.2, 0.4, 0.6, 0.8, 1].map((share) => `rgb(${colourOf(data, share)})`)})`;
reset();
