// What the reviewer does to the plots, by pointer and by keyboard.

const element = id => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const views = data.views;
const memory = new Memory(data.answers.sample);
const history = [];

// Screen pixels that a pointer may slip in a click.
const SLIP = { mouse: 12, pen: 16, touch: 20 };
// Milliseconds within which a second press of "Done" is a bounce, and no look at the next plot.
const BOUNCE = 400;
const CURSOR_STEPS = 60;  // across the picture

let at = 0;
let colour = 0;
let pressed = null;
let cursor = null;
let unsaved = false;
let lastDone = -Infinity;

function toMap(n, ring) {
  const [left, dx, top, dy] = views[n].place;
  return ring.map(([x, y]) => [left + x * dx, top + y * dy]);
}

function toView(n, ring) {
  const [left, dx, top, dy] = views[n].place;
  return ring.map(([x, y]) => [(x - left) / dx, (y - top) / dy]);
}

// A plot's work is its list of trees, so it means the same over the crowns of a later run.
const untouched = n => ({ done: false, trees: views[n].crowns.map(ring => ({ ring: toMap(n, ring) })) });
const workOn = n => memory.plots[n] || untouched(n);
const standing = n => workOn(n).trees.filter(tree => !tree.struck).map(tree => tree.ring);
const within = (outline, rings) => rings.filter(ring => holds(outline, centreOf(ring))).length;
const treesIn = n => within(views[n].rings, standing(n).map(ring => toView(n, ring)));
const isDone = n => workOn(n).done;
const say = text => { element("note").textContent = text; };

function edit(change) {
  const work = structuredClone(workOn(at));
  history.push([at, workOn(at)]);
  change(work);
  memory.change(at, work);
  unsaved = true;
}

function goTo(n) {
  at = Math.min(Math.max(n, 0), views.length - 1);
  memory.position = at;
  cursor = null;
}

function refresh() {
  drawPlot();
  drawProgress();
}

// A file holds only the trees that stand. Those of ours that it lacks were struck, and the rest added.
function marked(n, rings) {
  const trees = untouched(n).trees.map(tree => ({ ...tree, struck: true }));
  const ours = views[n].crowns.map(centreOf);
  for (const ring of rings) {
    const [x, y] = centreOf(toView(n, ring));
    const same = ours.findIndex(([u, v], k) => trees[k].struck && Math.hypot(x - u, y - v) < 0.05);
    if (same < 0) trees.push({ ring, added: true });
    else trees[same] = { ring };
  }
  return trees;
}

// Take the answers of a file, each with the time at which it was saved. Return the plots that took one.
function takeAnswers(plots, timeOf) {
  const answered = [...views.keys()].filter(n => plots[n]?.trees);
  return answered.filter(n => memory.offer(n, { time: timeOf(n), done: true, trees: marked(n, plots[n].trees) }));
}

async function load(file) {
  try {
    const answers = JSON.parse(await file.text());
    if (answers.format !== data.answers.format) throw new Error("it holds something else");
    if (answers.format_version > data.answers.format_version) throw new Error("a later release wrote it");
    if (answers.sample !== data.answers.sample) throw new Error("it is of other plots");
    const taken = takeAnswers(answers.plots, () => file.lastModified);
    for (const n of taken) memory.change(n, memory.plots[n]);
    const older = answers.plots.filter(plot => plot.trees).length - taken.length;
    say(`Loaded ${taken.length} plots from ${file.name}.` + (older ? ` For ${older} more, the work here is newer, and stays.` : ""));
  } catch (error) {
    const cause = error instanceof SyntaxError ? "it is cut off, or no file of answers" : error.message;
    say(`${file.name} was not loaded: ${cause}. Choose a file that this page saved.`);
  }
  refresh();
}

function save() {
  memory.recall(views.length);
  const plots = data.answers.plots.map((plot, n) => ({ ...plot, trees: isDone(n) ? standing(n) : null }));
  const file = new Blob([JSON.stringify({ ...data.answers, plots })], { type: "application/json" });
  Object.assign(document.createElement("a"), { href: URL.createObjectURL(file), download: data.savedAs }).click();
  const isChanged = n => workOn(n).trees.some(tree => tree.struck || tree.added);
  const open = [...views.keys()].filter(n => isChanged(n) && !isDone(n)).map(n => n + 1);
  say(`Saved as ${data.savedAs}, among your downloads; the browser may add a number. Put it beside the plots, and run: ${data.command}`
    + (open.length ? ` Changed but not marked done, so left out: plot ${open.join(", ")}.` : ""));
  unsaved = false;
}

function addTree(ring) {
  edit(work => work.trees.push({ ring: toMap(at, ring), added: true }));
}

// Strike the tree at this point, or bring it back; or add one where there is none.
function toggleAt(point) {
  const hit = workOn(at).trees.findLastIndex(tree => holds([toView(at, tree.ring)], point));
  if (hit < 0) addTree(circle(point, views[at].radius));
  else if (workOn(at).trees[hit].added) edit(work => work.trees.splice(hit, 1));
  else edit(work => { work.trees[hit].struck = !work.trees[hit].struck; });
}

const cursorOrMiddle = () => cursor || [views[at].size / 2, views[at].size / 2];

function moveCursor([right, down]) {
  const size = views[at].size;
  const [x, y] = cursorOrMiddle();
  const step = size / CURSOR_STEPS;
  cursor = [x + right * step, y + down * step].map(value => Math.min(Math.max(value, 0), size));
}

const buttons = {
  next(event) {
    const isBounce = event.type === "click" && event.detail > 1 && event.timeStamp - lastDone < BOUNCE;
    lastDone = event.timeStamp;
    if (isBounce) return;
    edit(work => { work.done = true; });
    goTo(at + 1);
  },
  forward() { goTo(at + 1); },
  back() { goTo(at - 1); },
  reopen() { if (isDone(at)) edit(work => { work.done = false; }); },
  undo() {
    if (!history.length) return;
    const [n, before] = history.pop();
    memory.change(n, before);
    unsaved = true;
    if (n !== at) goTo(n);
  },
  hide() { element("trees").classList.toggle("hidden"); },
  colour() { colour++; },
  save,
  load() { element("file").click(); },
};

function cursorToNextTree() {
  const centres = workOn(at).trees.map(tree => centreOf(toView(at, tree.ring))).filter(centre => holds(views[at].rings, centre));
  const now = centres.findIndex(centre => String(centre) === String(cursor));
  cursor = centres[(now + 1) % centres.length] || null;
}

function toggleAtCursor() {
  if (cursor) toggleAt(cursor);
  cursor = cursorOrMiddle();
}

const KEYS = {
  enter: buttons.next, n: buttons.next, arrowright: buttons.forward, arrowleft: buttons.back, b: buttons.back,
  r: buttons.reopen, z: buttons.undo, u: buttons.undo, h: buttons.hide, c: buttons.colour,
  t: cursorToNextTree, x: toggleAtCursor, " ": toggleAtCursor,
};
const ARROWS = { arrowright: [1, 0], arrowleft: [-1, 0], arrowup: [0, -1], arrowdown: [0, 1] };

function onKey(event) {
  const key = event.key.toLowerCase();
  const isChord = event.ctrlKey || event.metaKey || event.altKey;
  const pressesButton = event.target.tagName === "BUTTON" && (key === "enter" || key === " ");
  if (pressed || !(key in KEYS || key in ARROWS) || (isChord && key !== "z")) return;
  if (pressesButton && !event.repeat) return;
  event.preventDefault();
  if (event.shiftKey && key in ARROWS) moveCursor(ARROWS[key]);
  else if (!event.repeat) KEYS[key]?.(event);  // a key that is held down lets no plot fly by unseen
  if (cursor) element("view").focus({ preventScroll: true });
  refresh();
}

function pointOf(event) {
  const point = new DOMPoint(event.clientX, event.clientY).matrixTransform(element("view").getScreenCTM().inverse());
  return [point.x, point.y];
}

// The circle that a drag has made so far, or null while it is still a click.
function dragged(event) {
  const slip = SLIP[event.pointerType] || SLIP.mouse;
  if (Math.hypot(event.clientX - pressed.x, event.clientY - pressed.y) < slip) return null;
  const [x, y] = pointOf(event);
  return circle(pressed.point, Math.hypot(x - pressed.point[0], y - pressed.point[1]));
}

function cancel() {
  pressed = null;
  drawPlot();
}

function press(event) {
  if (event.button || !event.isPrimary) return;
  pressed = { x: event.clientX, y: event.clientY, point: pointOf(event) };
  element("view").setPointerCapture(event.pointerId);
}

function release(event) {
  if (!pressed) return;
  const ring = dragged(event);
  if (ring) addTree(ring);
  else toggleAt(pressed.point);
  pressed = null;
  element("trees").classList.remove("hidden");
  refresh();
}

for (const [name, action] of Object.entries(buttons)) {
  element(name).onclick = event => { action(event); refresh(); };
}
views.forEach((_, n) => {
  const onclick = () => { goTo(n); refresh(); };
  element("plots").append(Object.assign(document.createElement("button"), { textContent: n + 1, onclick }));
});
element("file").onchange = async event => {
  for (const file of event.target.files) await load(file);
  event.target.value = "";
};
document.onkeydown = onKey;
// A second finger makes it a pinch.
document.addEventListener("pointerdown", event => { if (!event.isPrimary) cancel(); });
element("view").onpointerdown = press;
element("view").onpointermove = event => { if (pressed) drawPlot(dragged(event)); };
element("view").onpointerup = release;
element("view").onpointercancel = cancel;
window.onstorage = () => { memory.recall(views.length); refresh(); };
window.onbeforeunload = event => { if (unsaved && !memory.isKept) event.preventDefault(); };

memory.recall(views.length);
takeAnswers(data.answers.plots, n => data.savedAt[n]);
goTo(memory.position);
refresh();
