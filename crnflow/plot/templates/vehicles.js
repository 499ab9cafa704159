// Single vehicles that hop at random: Gillespie's method, with the rates of the generated step.
class Vehicles {
  constructor(simulation) {
    [this.simulation, this.road] = [simulation, simulation.data.road];
    this.perVolume = simulation.data.graph.per_volume;
    const slots = simulation.data.slots;
    this.held = new Set(simulation.data.held.map(([slot]) => slots.indexOf(slot)));
    this.reset();
  }

  // As many as the mean field holds, evenly spread. Each cell is a list of places, and null is a free one.
  reset() {
    this.cells = this.road.places.map((count) => Array(count).fill(null));
    let owed = 0.5;
    this.cells.forEach((_, node) => {
      for (owed += this.simulation.state[node] / this.perVolume[node]; owed >= 1 && this.hasRoom(node); owed--) this.put(node);
    });
  }

  count(node) {
    return this.cells[node].reduce((sum, car) => sum + (car !== null), 0);
  }

  hasRoom(node) {
    return this.cells[node].includes(null);
  }

  pick(node, taken) {
    const places = [...this.cells[node].keys()].filter((place) => (this.cells[node][place] !== null) === taken);
    return places[Math.floor(Math.random() * places.length)];
  }

  put(node, car = { tint: Math.random() }, place = -1) {
    this.cells[node][this.cells[node][place] === null ? place : this.pick(node, false)] = car;
  }

  advance() {
    const { simulation, road, held } = this;
    const isEnd = (node) => node < 0 || held.has(node);
    for (let left = simulation.data.interval; ; ) {
      const rates = simulation.ratesAt(this.cells.map((_, node) => (held.has(node) ? simulation.state[node] : this.count(node) * this.perVolume[node])));
      const chances = road.moves.map(([slot, tail, head, factor]) =>
        (isEnd(tail) || this.count(tail)) && (isEnd(head) || this.hasRoom(head)) ? Math.max(0, rates[slot] * factor) : 0,
      );
      const total = chances.reduce((sum, each) => sum + each);
      if (!((left += Math.log(1 - Math.random()) / total) > 0) || total === Infinity) return;
      let drawn = Math.random() * total;
      const [, tail, head] = road.moves[chances.findIndex((each) => (drawn -= each) < 0)] ?? [0, -1, -1];
      const place = isEnd(tail) ? -1 : this.pick(tail, true);
      const car = isEnd(tail) ? undefined : this.cells[tail].splice(place, 1, null)[0];
      if (!isEnd(head)) this.put(head, car, place);
    }
  }
}
