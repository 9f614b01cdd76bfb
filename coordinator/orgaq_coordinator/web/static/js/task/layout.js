// Places the steps of a plan on a grid, from left to right.

export const predecessors = (step) => [...new Set([...step.depends_on, ...step.after])];

/** A map from each step's id to `{ column, row }`. An edge that skips columns keeps its row free of steps. */
export function layout(steps) {
  const byId = new Map(steps.map((step) => [step.id, step]));
  const places = new Map();
  function placeOf(id) {
    if (!places.has(id)) {
      const earlier = predecessors(byId.get(id)).map(placeOf);
      const column = Math.max(-1, ...earlier.map((place) => place.column)) + 1;
      for (const place of earlier) place.reach = Math.max(place.reach, column);
      places.set(id, { column, row: null, reach: column, earlier });
    }
    return places.get(id);
  }
  const all = steps.map((step) => placeOf(step.id));
  const taken = new Set();
  const isReady = (place) => place.row === null && place.earlier.every((earlier) => earlier.row !== null);

  /** Depth first, so that a branch stays together. Gives the lowest row that these steps and their followers use. */
  function settle(siblings) {
    let lowest = -1;
    for (const place of siblings) {
      if (!isReady(place)) continue;
      const span = Array.from({ length: Math.max(place.reach - place.column, 1) }, (_, index) => place.column + index);
      const rows = place.earlier.map((earlier) => earlier.row);
      place.row = Math.max(lowest + 1, rows.length ? Math.min(...rows) : 0);
      while (span.some((column) => taken.has(`${column} ${place.row}`))) place.row += 1;
      for (const column of span) taken.add(`${column} ${place.row}`);
      lowest = Math.max(place.row, settle(all.filter((other) => other.earlier.includes(place))));
    }
    return lowest;
  }
  settle(all.filter((place) => place.column === 0));
  return places;
}
