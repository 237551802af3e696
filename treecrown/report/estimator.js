// The estimator of inventory/check/estimator.py, which explains it. A test holds the two to the same answer.
const FEWEST_PLOTS = 8, RIDGE = 0.02, UNSEEN = 0.7, LEAN = 1.0, LEAST_UNSAMPLED = 0.3;

const sum = (items, value) => items.reduce((total, item) => total + value(item), 0);

const determinant = ([[a, b, c], [d, e, f], [g, h, i]]) => a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g);
const solve = (matrix, right) => right.map((_, column) =>
  determinant(matrix.map((row, n) => row.map((value, k) => k === column ? right[n] : value))) / determinant(matrix));

// Each plot has trees, ours, area, blank and chance. draws are those of all the plots
// that were looked at. studentT is at 97.5 %, by degrees of freedom.
function estimate(plots, draws, count, area, blank, studentT) {
  const n = plots.length;
  const rows = plots.map(p => {
    const w = 1 / (1 - (1 - Math.min(p.chance, 1)) ** draws);
    const u = Math.max(1 - 1 / w, LEAST_UNSAMPLED);
    return { w, u, a: w * p.area / area, x: w * p.ours / Math.max(count, 1), b: w * p.blank / area, e: w * (p.trees - p.ours) };
  });
  const ridge = RIDGE * sum(rows, r => r.u * (r.a ** 2 + r.x ** 2 + r.b ** 2)) / n + 1e-12;

  function totalOf(kept) {
    const product = (first, second) => sum(kept, r => r.u * r[first] * r[second]);
    const grown = name => sum(kept, r => r[name]) * n / kept.length;
    const names = ["a", "x", "b"], wholes = [1, Number(count > 0), blank / area];
    const squares = names.map(first => names.map(second => product(first, second) + (first === second) * ridge));
    const slopes = solve(squares, names.map(name => product(name, "e")));
    return count + grown("e") + sum([0, 1, 2], i => slopes[i] * (wholes[i] - grown(names[i])));
  }

  const whole = totalOf(rows), others = rows.map(row => totalOf(rows.filter(r => r !== row)));
  const mean = sum(others, t => t) / n;
  const pulls = others.map((t, i) => (mean - t) * Math.sqrt(rows[i].u * (n - 1) / n));
  const unseen = Math.max(UNSEEN * whole / n, Math.sqrt(sum(rows, r => r.w ** 2) / n)) ** 2 * sum(rows, r => r.u) / n;
  const variance = sum(pulls, p => p ** 2) + unseen, skew = sum(pulls, p => p ** 3) / variance ** 1.5;
  const half = studentT[n - 2] * Math.sqrt(variance);
  const seen = sum(plots, p => p.trees), total = Math.max(whole, seen);
  const low = Math.max(total - half * (1 + LEAN * Math.max(-skew, 0)), seen);
  return { total, low, high: total + half * (1 + LEAN * Math.max(skew, 0)) };
}
