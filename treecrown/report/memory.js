// The work on each plot, as the browser keeps it.
//
// Each plot has a key of its own, and the time of its last change. So two tabs never erase each
// other's work, and where the browser and a file of answers differ, the newer one wins.
// A plot's work is { time, done, trees }, and a tree is { ring, struck, added }, on the map.

class Memory {
  constructor(sample) {
    this.key = `treecrown ${sample}`;
    this.plots = {};
    this.isKept = true;
  }

  read(name) {
    try {
      return JSON.parse(localStorage.getItem(name));
    } catch {
      return null;
    }
  }

  write(name, value) {
    try {
      localStorage.setItem(name, JSON.stringify(value));
    } catch {
      this.isKept = false;
    }
  }

  // Pages of earlier releases kept all plots under one key, without times.
  recall(count) {
    const together = this.read(this.key)?.plots || {};
    for (let n = 0; n < count; n++) {
      const work = this.read(`${this.key} plot ${n}`) || together[n];
      if (work) this.offer(n, { time: 0, ...work });
    }
  }

  // Take this work, unless the plot has newer. Return true if it was taken.
  offer(n, work) {
    if (this.plots[n] && this.plots[n].time > work.time) return false;
    this.plots[n] = work;
    return true;
  }

  // A change is newer than what it changes, even where two computers' clocks differ.
  change(n, work) {
    const time = Math.max(Date.now(), (this.plots[n]?.time || 0) + 1);
    this.plots[n] = { ...work, time };
    this.write(`${this.key} plot ${n}`, this.plots[n]);
  }

  get position() {
    return this.read(`${this.key} at`) || 0;
  }

  set position(n) {
    this.write(`${this.key} at`, n);
  }
}

