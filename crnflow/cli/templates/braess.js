// Braess's network. Its flows and times are the model's own species and expressions.
const shortcut = data.sliders.findIndex(({ name }) => name === "shortcut");
const isOpen = () => simulation.settings[shortcut] < data.sliders[shortcut].high;
const read = (name, state) => simulation.ratesAt(state)[data.expressions[name][0]];
let means = [];

function showRoads() {
  const [context, width, height] = sharpContext(element("roads"));
  const [north, south, zigzag] = simulation.state;
  const [home, top, bottom, work] = [[36, height / 2], [width / 2, 22], [width / 2, height - 22], [width - 36, height / 2]];
  const wide = simulation.settings[data.sliders.findIndex(({ name }) => name === "highway")];
  const roads = [
    [home, top, north + zigzag, read("first_bridge", simulation.state), "bridge"],
    [top, work, north, wide, "highway"],
    [home, bottom, south, wide, "highway"],
    [bottom, work, south + zigzag, read("second_bridge", simulation.state), "bridge"],
    [top, bottom, zigzag, simulation.settings[shortcut], "shortcut"],
  ];
  for (const [from, to, drivers, , kind] of roads) {
    drawLine(context, [from, to], kind === "shortcut" ? data.palette[1] : data.palette[0], 1 + drivers / 200);
  }
  Object.assign(context, { font: "14px system-ui", textAlign: "center", strokeStyle: "#fff", lineWidth: 4, lineJoin: "round" });
  const label = (text, x, y) => (context.strokeText(text, x, y), context.fillText(text, x, y));
  for (const point of [home, top, bottom, work]) drawDot(context, point, 12, "#333");
  for (const [from, to, , minutes, kind] of roads) {
    const [x, y] = [0, 1].map((axis) => (from[axis] + to[axis]) / 2);
    label(kind === "shortcut" && !isOpen() ? "closed" : `${kind} ${minutes.toFixed(0)}`, x, y + 5 + 26 * Math.sign(Math.round(y - height / 2)));
  }
  label("home", home[0] - 12, home[1] + 30);
  label("work", work[0] + 12, work[1] + 30);
}

function showBraess() {
  showRoads();
  const first = simulation.time - (means.length - 1) * data.interval;
  const span = [first, first + data.frames * data.interval];
  const [context, at] = drawAxes(element("trips"), "days", span, "minutes", [Math.min(50, ...means), Math.max(90, ...means)]);
  const before = read("mean_trip", data.slots.map((slot) => data.state[slot]));
  drawLine(context, span.map((day) => at(day, before)), "#777", 1);
  context.fillText("without the shortcut", at(first, before)[0] + 110, at(first, before)[1] + 15);
  drawLine(context, means.map((mean, n) => at(first + n * data.interval, mean)), data.palette[0], 3);
  const counts = data.species.map((name, n) => `${simulation.state[n].toFixed(0)} go ${name.toLowerCase()}`);
  element("totals").textContent = `${counts.join(", ")}. The mean trip takes ${means.at(-1).toFixed(1)} minutes.`;
  element("shortcut").textContent = `${isOpen() ? "Close" : "Open"} the shortcut`;
}

element("shortcut").addEventListener("click", () => (setSlider(shortcut, isOpen() ? Infinity : 0), show()));
start({
  show: showBraess,
  reset: () => (means = [read("mean_trip", simulation.state)]),
  advance: () => (means = [...means.slice(-data.frames), read("mean_trip", simulation.state)]),
});
