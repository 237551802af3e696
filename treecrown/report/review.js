const element = id => document.getElementById(id);
const data = JSON.parse(element("data").textContent), views = data.views;
const KEY = `treecrown ${data.answers.sample}`, DRAG = 5, SVG = "http://www.w3.org/2000/svg";

// A plot's work is its list of trees, so it means the same over the crowns of a later run.
// A tree is { ring, struck, added }; a plot that was not touched has no entry.
let state = { at: 0, plots: {} }, history = [], colour = 0, pressed = null, unsaved = false;

function centreOf(ring) {
  let twice = 0, x = 0, y = 0;
  for (let i = 1; i < ring.length; i++) {
    const [ax, ay] = ring[i - 1], [bx, by] = ring[i], cross = ax * by - bx * ay;
    twice += cross; x += (ax + bx) * cross; y += (ay + by) * cross;
  }
  return [x / (3 * twice), y / (3 * twice)];
}

function holds(rings, [x, y]) {
  let inside = false;
  for (const ring of rings) {
    for (let i = 1; i < ring.length; i++) {
      const [ax, ay] = ring[i - 1], [bx, by] = ring[i];
      if ((ay > y) !== (by > y) && x < ax + (y - ay) * (bx - ax) / (by - ay)) inside = !inside;
    }
  }
  return inside;
}

function circle([x, y], radius) {
  const angles = Array.from({ length: 25 }, (_, i) => (i % 24) * Math.PI / 12);
  return angles.map(a => [x + radius * Math.cos(a), y + radius * Math.sin(a)].map(v => Math.round(100 * v) / 100));
}

const pathOf = rings => rings.map(ring => `M${ring.join(" ")}Z`).join("");
const toMap = (n, ring) => ring.map(([x, y]) => [views[n].place[0] + x * views[n].place[1], views[n].place[2] + y * views[n].place[3]]);
const toView = (n, ring) => ring.map(([x, y]) => [(x - views[n].place[0]) / views[n].place[1], (y - views[n].place[2]) / views[n].place[3]]);
const workOn = n => state.plots[n] || { done: false, trees: views[n].crowns.map(ring => ({ ring: toMap(n, ring) })) };
const standing = n => workOn(n).trees.filter(tree => !tree.struck).map(tree => tree.ring);
const within = (n, rings) => rings.filter(ring => holds(views[n].rings, centreOf(ring))).length;
const treesIn = n => within(n, standing(n).map(ring => toView(n, ring)));
const isDone = n => Boolean(state.plots[n]?.done);

function remember() {
  try {
    localStorage.setItem(KEY, JSON.stringify(state));
  } catch {
    element("note").textContent = "This browser cannot keep your work. Save the answers before you close or reload the page.";
    unsaved = true;
  }
}

function edit(change) {
  const n = state.at, work = structuredClone(workOn(n));
  history.push([n, state.plots[n]]);
  change(work);
  state.plots[n] = work;
}

function refresh() {
  remember();
  drawPlot();
  drawProgress();
}

function shape(name, attributes) {
  const node = document.createElementNS(SVG, name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  return node;
}

function drawTree(ring, tree) {
  const view = views[state.at], [x, y] = centreOf(ring), dot = view.size / 220, arm = 3 * dot;
  const kinds = { struck: tree.struck, added: tree.added, beyond: !holds(view.rings, [x, y]) };
  const group = shape("g", { class: Object.keys(kinds).filter(kind => kinds[kind]).join(" ") });
  const cross = `M${x - arm},${y - arm}l${2 * arm},${2 * arm}m0,${-2 * arm}l${-2 * arm},${2 * arm}`;
  group.append(shape("path", { class: "outline", d: pathOf([ring]) }));
  group.append(tree.struck ? shape("path", { d: cross }) : shape("circle", { cx: x, cy: y, r: dot }));
  return group;
}

function drawPlot(draft) {
  const n = state.at, view = views[n], ways = Object.keys(view.images), size = view.size;
  element("view").setAttribute("viewBox", `0 0 ${size} ${size}`);
  const picture = { href: view.images[ways[colour % ways.length]], width: size, height: size };
  for (const [key, value] of Object.entries(picture)) {
    if (element("image").getAttribute(key) !== String(value)) element("image").setAttribute(key, value);
  }
  element("plot").setAttribute("d", pathOf(view.rings));
  element("outside").setAttribute("d", `M0,0H${size}V${size}H0Z${pathOf(view.rings)}`);
  element("trees").replaceChildren(...workOn(n).trees.map(tree => drawTree(toView(n, tree.ring), tree)));
  if (draft) element("trees").append(drawTree(draft, { added: true }));
  element("colour").hidden = ways.length < 2;
  element("colour").firstChild.textContent = `Show ${ways[(colour + 1) % ways.length]}`;
  element("position").textContent = `Plot ${n + 1} of ${views.length}`;
  element("stands").textContent = view.stands.length ? `in ${view.stands.join(", ")}` : "";
  element("tally").textContent = `${treesIn(n)} trees count here; we found ${within(n, view.crowns)}.`;
  element("back").disabled = n === 0;
  element("undo").disabled = !history.length;
}

function drawProgress() {
  const done = [...views.keys()].filter(isDone), whole = n => Math.round(n).toLocaleString("en");
  Object.assign(element("progress"), { max: views.length, value: done.length });
  element("done").textContent = `${done.length} of ${views.length} plots are done. Only those count.`;
  [...element("plots").children].forEach((button, n) => {
    button.classList.toggle("done", isDone(n));
    button.setAttribute("aria-current", n === state.at);
  });
  let text = `We counted ${whole(data.count)} trees. An estimate needs ${FEWEST_PLOTS} plots.`;
  if (done.length >= FEWEST_PLOTS) {
    const plots = done.map(n => ({ ...data.answers.plots[n], trees: treesIn(n), ours: within(n, views[n].crowns), area: views[n].area, blank: views[n].blank }));
    const { total, low, high } = estimate(plots, data.count, data.answers.area, data.blank, data.studentT);
    text = `About ${whole(total)} trees; 95 % interval ${whole(Math.floor(low))} to ${whole(Math.ceil(high))}. We counted ${whole(data.count)}.`;
  }
  element("estimate").textContent = text;
}

function pointOf(event) {
  const point = new DOMPoint(event.clientX, event.clientY).matrixTransform(element("view").getScreenCTM().inverse());
  return [point.x, point.y];
}

// The circle that a drag has made so far, or null while it is still a click.
function dragged(event) {
  if (Math.hypot(event.clientX - pressed.x, event.clientY - pressed.y) < DRAG) return null;
  const [x, y] = pointOf(event);
  return circle(pressed.point, Math.hypot(x - pressed.point[0], y - pressed.point[1]));
}

function release(event) {
  if (!pressed) return;
  const n = state.at, ring = dragged(event), point = pressed.point;
  pressed = null;
  element("trees").classList.remove("hidden");
  edit(work => {
    const hit = ring ? -1 : work.trees.findLastIndex(tree => holds([toView(n, tree.ring)], point));
    if (hit < 0) work.trees.push({ ring: toMap(n, ring || circle(point, views[n].radius)), added: true });
    else if (work.trees[hit].added) work.trees.splice(hit, 1);
    else work.trees[hit].struck = !work.trees[hit].struck;
  });
  refresh();
}

function save() {
  const plots = data.answers.plots.map((plot, n) => ({ ...plot, trees: isDone(n) ? standing(n) : null }));
  const file = new Blob([JSON.stringify({ ...data.answers, plots })], { type: "application/json" });
  Object.assign(document.createElement("a"), { href: URL.createObjectURL(file), download: data.savedAs }).click();
  const open = Object.keys(state.plots).filter(n => !isDone(n)).map(n => Number(n) + 1);
  element("note").textContent = `Saved as ${data.savedAs}, among your downloads. Give it to treecrown stats --check.`
    + (open.length ? ` Changed but not marked done, so left out: plot ${open.join(", ")}.` : "");
  unsaved = false;
}

const actions = {
  next() {
    if (!isDone(state.at)) edit(work => { work.done = true; });
    state.at = Math.min(state.at + 1, views.length - 1);
  },
  back() { state.at = Math.max(state.at - 1, 0); },
  undo() {
    if (!history.length) return;
    const [n, before] = history.pop();
    if (before) state.plots[n] = before; else delete state.plots[n];
    state.at = n;
  },
  hide() { element("trees").classList.toggle("hidden"); },
  colour() { colour++; },
};
const KEYS = { arrowright: "next", n: "next", arrowleft: "back", b: "back", z: "undo", u: "undo", h: "hide", c: "colour" };

for (const [name, action] of Object.entries(actions)) element(name).onclick = () => { action(); refresh(); };
element("save").onclick = save;
// A key that is held down does not repeat, so that no plot flies by unseen.
document.onkeydown = event => {
  const name = KEYS[event.key.toLowerCase()], chord = event.ctrlKey || event.metaKey || event.altKey;
  if (!name || event.repeat || pressed || (chord && event.key !== "z")) return;
  event.preventDefault();
  actions[name]();
  refresh();
};
element("view").onpointerdown = event => {
  if (event.button) return;
  pressed = { x: event.clientX, y: event.clientY, point: pointOf(event) };
  element("view").setPointerCapture(event.pointerId);
};
element("view").onpointermove = event => { if (pressed) drawPlot(dragged(event)); };
element("view").onpointerup = release;
element("view").onpointercancel = () => { pressed = null; drawPlot(); };
window.onbeforeunload = event => { if (unsaved) event.preventDefault(); };
views.forEach((_, n) => {
  const onclick = () => { state.at = n; refresh(); };
  element("plots").append(Object.assign(document.createElement("button"), { textContent: n + 1, onclick }));
});

try {
  state = JSON.parse(localStorage.getItem(KEY)) || state;
} catch {
  // remember() says that nothing can be kept
}
// Answers that were saved for the first of these plots, when there were fewer.
data.answers.plots.forEach((plot, n) => {
  if (plot.trees && !state.plots[n]) state.plots[n] = { done: true, trees: plot.trees.map(ring => ({ ring })) };
});
state.at = Math.min(state.at, views.length - 1);
refresh();
