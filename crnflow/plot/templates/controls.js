// The buttons, the sliders, the clicks and the link. A view draws the run, and may follow its steps.
const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const simulation = (window.simulation = new Simulation(data));
const FRAME_MILLISECONDS = 50;
const FILLING_MILLISECONDS = 2000;
const ARROWS = { ArrowRight: 1, ArrowUp: 1, ArrowLeft: -1, ArrowDown: -1 };
const lessMotion = matchMedia("(prefers-reduced-motion: reduce)").matches;
let view, timer = null;

const rounded = (number, digits = 4) => String(Number(number.toPrecision(digits)));
const withUnit = (number, name) => `${rounded(number)} ${Object.hasOwn(data.units, name) ? data.units[name] : ""}`.trim();

function show() {
  element("clock").textContent = `t = ${withUnit(simulation.time, "time")}`;
  view.show();
}

function setPlaying(playing) {
  clearInterval(timer);
  timer = playing ? setInterval(() => (advance(), show()), FRAME_MILLISECONDS) : null;
  element("play").textContent = playing ? "Pause" : "Play";
}

function advance() {
  const fault = simulation.fault() || simulation.advance();
  if (fault) {
    setPlaying(false);
    element("fault").textContent = `Stopped, since ${fault}. Move the sliders back, and press Reset.`;
  } else view.advance?.();
  return !fault;
}

function reset() {
  simulation.reset();
  view.reset?.();
  element("fault").textContent = "";
}

// From the start to the end of the diagram, unless the model is too large to wait for.
function fill() {
  reset();
  const began = performance.now();
  while (simulation.frame < data.frames && performance.now() - began < FILLING_MILLISECONDS && advance());
}

function setSlider(number, value) {
  const { low, high, unit, scale } = data.sliders[number];
  const [slider, within] = [element(`slider-${number}`), Math.min(high, Math.max(low, value))];
  const text = `${rounded(within * scale)} ${unit}`.trim();
  simulation.set(number, within);
  if (simulation.frame === 0) view.reset?.();
  slider.value = within;
  slider.setAttribute("aria-valuetext", text);
  element(`number-${number}`).textContent = text;
}

function settingsLink() {
  const settings = new URLSearchParams();
  data.sliders.forEach(({ name, value }, n) => simulation.settings[n] !== value && settings.set(name, simulation.settings[n]));
  for (const { click, node, until } of simulation.marks) if (until === Infinity) settings.append(click.name, node);
  return `${location.href.split("#")[0]}#${settings}`;
}

function readLink() {
  const settings = new URLSearchParams(location.hash.slice(1));
  simulation.keepMarks(() => false);
  data.sliders.forEach(({ name, value, shown }, number) => {
    const given = parseFloat(settings.get(name));
    if (shown) setSlider(number, Number.isFinite(given) ? given : value);
  });
  data.clicks.forEach(({ name, nodes }, number) => {
    for (const node of settings.getAll(name).map(Number)) if (nodes.includes(node)) simulation.click(number, node);
  });
  fill();
  show();
}

function start(chosen) {
  view = chosen;
  data.sliders.forEach(({ low, high, shown }, number) => {
    if (!shown) return;
    const slider = element(`slider-${number}`);
    const move = (value) => (setSlider(number, value), view.slide?.(), show());
    slider.addEventListener("input", () => move(slider.valueAsNumber));
    // Browsers differ in how far a key moves a slider that takes any number.
    slider.addEventListener("keydown", (event) => {
      if (!Object.hasOwn(ARROWS, event.key)) return;
      event.preventDefault();
      move(simulation.settings[number] + (ARROWS[event.key] * (high - low)) / 50);
    });
  });
  element("play").addEventListener("click", () => setPlaying(timer === null));
  element("step").addEventListener("click", () => (setPlaying(false), advance(), show()));
  element("reset").addEventListener("click", () => (reset(), show()));
  element("share").addEventListener("click", () => {
    Object.assign(element("link"), { value: settingsLink(), hidden: false }).select();
    navigator.clipboard?.writeText(element("link").value).catch(() => {}); // it is selected, to copy by hand
  });
  window.addEventListener("resize", show);
  window.addEventListener("hashchange", readLink);
  readLink();
  setPlaying(!lessMotion && !view.still && !element("fault").textContent);
}
