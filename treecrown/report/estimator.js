// The estimator of inventory/estimator.py, which explains it. A test holds the two to the same answer.
const FEWEST_PLOTS = 8, RIDGE = 0.02, UNSEEN = 0.7, LEAN = 1.0, LEAST_UNSAMPLED = 0.3;

const sum = (items, value) => items.reduce((total, item) => total + value(item), 0);

// Each plot has trees, ours, area, chance and draws.
function estimate(plots, count, area) {
  const n = plots.length, draws = sum(plots, p => p.draws);
  const rows = plots.map(p => {
    const w = 1 / (1 - (1 - Math.min(p.chance, 1)) ** draws);
    const u = Math.max(1 - 1 / w, LEAST_UNSAMPLED);
    return { w, u, a: w * p.area / area, x: w * p.ours / Math.max(count, 1), e: w * (p.trees - p.ours) };
  });
  const ridge = RIDGE * sum(rows, r => r.u * (r.a ** 2 + r.x ** 2)) / n + 1e-12;

  function totalOf(kept) {
    const product = (first, second) => sum(kept, r => r.u * r[first] * r[second]);
    const grown = name => sum(kept, r => r[name]) * n / kept.length;
    const aa = product("a", "a") + ridge, xx = product("x", "x") + ridge, ax = product("a", "x");
    const ae = product("a", "e"), xe = product("x", "e");
    const correction = (xx * ae - ax * xe) * (1 - grown("a")) + (aa * xe - ax * ae) * ((count > 0) - grown("x"));
    return count + grown("e") + correction / (aa * xx - ax * ax);
  }

  const whole = totalOf(rows), others = rows.map(row => totalOf(rows.filter(r => r !== row)));
  const mean = sum(others, t => t) / n;
  const pulls = others.map((t, i) => (mean - t) * Math.sqrt(rows[i].u * (n - 1) / n));
  const unseen = Math.max(UNSEEN * whole / n, Math.sqrt(sum(rows, r => r.w ** 2) / n)) ** 2 * sum(rows, r => r.u) / n;
  const variance = sum(pulls, p => p ** 2) + unseen, skew = sum(pulls, p => p ** 3) / variance ** 1.5;
  const half = (1.96 + 2.37 / (n - 2) + 3.3 / (n - 2) ** 2) * Math.sqrt(variance);
  const seen = sum(plots, p => p.trees), total = Math.max(whole, seen);
  const low = Math.max(total - half * (1 + LEAN * Math.max(-skew, 0)), seen);
  return { total, low, high: total + half * (1 + LEAN * Math.max(skew, 0)) };
}
