// The usual view: the state on the graph or as a road, and its history.
const vehicles = (window.vehicles = data.road?.hops ? new Vehicles(simulation) : null);
let scales = structuredClone(data.scales), points, cursor = null;

function showState() {
  const species = element("shown")?.selectedIndex ?? 0;
  const [name, scale] = [data.species[species], scales[species]];
  for (const value of simulation.present(species).filter(Number.isFinite)) {
    [scale[0], scale[1]] = [Math.min(scale[0], value), Math.max(scale[1], value)];
  }
  points = data.road ? drawRoad(element("graph"), simulation) : drawGraph(element("graph"), simulation, species, scale);
  if (vehicles) drawRoad(element("vehicles"), simulation, vehicles, timer !== null && !lessMotion);
  if (data.road) drawFundamentalDiagram(element("fundamental"), simulation);
  (data.graph.size > 1 ? drawSpaceTime : drawCurves)(element("diagram"), simulation, species, scale);
  const context = element("graph").getContext("2d");
  if (!data.road) for (const { node } of simulation.marks) drawDot(context, points[node], 3, "#fff");
  if (cursor !== null) drawDot(context, points[cursor], 6, "#56b4e9");
  const first = (simulation.frame + 1 - simulation.history.length) * data.interval;
  const total = (n) => rounded(simulation.present(n).reduce((sum, x, node) => sum + (x || 0) / data.graph.per_volume[node], 0), 3);
  const single = vehicles ? `, and ${data.road.jam.reduce((sum, _, node) => sum + vehicles.count(node), 0)} in this random run` : "";
  const texts = {
    low: data.road ? "empty" : `${name} = ${rounded(scale[0])}`,
    high: data.road ? "jammed" : withUnit(scale[1], name),
    from: `t = ${withUnit(first, "time")}`,
    to: withUnit(first + data.frames * data.interval, "time"),
    totals: data.road ? `Vehicles: ${total(0)} on average${single}.` : `In all: ${data.species.map((each, n) => `${each} ${total(n)}`).join(", ")}`,
  };
  for (const [id, text] of Object.entries(texts)) element(id).textContent = text;
}

function clickOn(node) {
  simulation.click(element("tool").selectedIndex, node);
  show();
}

if (data.clicks.length) {
  for (const canvas of document.querySelectorAll(".clickable")) {
    canvas.addEventListener("click", ({ offsetX, offsetY }) => {
      const distances = points.map(([x, y]) => Math.hypot(x - offsetX, y - offsetY));
      clickOn(distances.indexOf(Math.min(...distances)));
    });
  }
  element("graph").addEventListener("keydown", (event) => {
    if (!Object.hasOwn(ARROWS, event.key) && event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    cursor = ((cursor ?? data.graph.size >> 1) + (ARROWS[event.key] ?? 0) + data.graph.size) % data.graph.size;
    Object.hasOwn(ARROWS, event.key) ? show() : clickOn(cursor);
  });
  element("graph").addEventListener("blur", () => ((cursor = null), show()));
}
element("shown")?.addEventListener("change", show);
element("scale").style.background = `linear-gradient(to right, ${[0, 0.2, 0.4, 0.6, 0.8, 1].map((share) => `rgb(${colourOf(data, share)})`)})`;
const usualView = {
  show: showState,
  advance: () => vehicles?.advance(),
  reset: () => ((scales = structuredClone(data.scales)), vehicles?.reset()),
};
