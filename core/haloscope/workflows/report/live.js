// Keeps the page of a running search up to date, and says when its numbers may be out of date.
"use strict";
(() => {
  const banner = document.getElementById("live");
  const pause = 1000 * Number(banner.dataset.reload);
  const folds = [...document.querySelectorAll("details")];
  // A fold is known by its section and its words, whose numbers may change in the next round.
  const seen = {};
  const names = folds.map((fold) => {
    const words = fold.querySelector("summary").textContent.replace(/[\d.,]+|widest /g, "");
    return `${words} ${(seen[words] = (seen[words] ?? 0) + 1)}`;
  });

  const open = remembered.get("open") ?? [];
  folds.forEach((fold, i) => (fold.open = open.includes(names[i])));
  const scrolled = remembered.get("scroll");
  if (scrolled != null) addEventListener("load", () => scrollTo(0, scrolled));
  addEventListener("pagehide", () => {
    remembered.set("open", names.filter((_, i) => folds[i].open));
    remembered.set("scroll", scrollY);
  });

  let status = null, version = null;

  function show() {
    const date = (seconds) => new Date(1000 * seconds).toLocaleString();
    const due = status?.due ?? Number(banner.dataset.due);
    const shown = `These numbers are from ${date(Number(banner.dataset.written))}.`;
    const texts = [];
    if (status?.failure) texts.push(`The last round failed, at ${date(status.time)}: ${status.failure}`);
    if (status?.stopped) texts.push("This page is stale: the updater has stopped.");
    else if (Date.now() > 1000 * due) texts.push("This page is stale: the updater's next round is overdue.");
    banner.hidden = !texts.length;
    banner.textContent = [...texts, shown].join(" ");
  }

  // A page that is opened as a file may load a script beside it, but may not fetch anything.
  function poll(first) {
    const script = document.createElement("script");
    const finish = (found) => {
      script.remove();
      status = found;
      if (first) version = found?.page;
      else if (!found || found.page !== version) return location.reload();
      show();
      setTimeout(poll, found ? Math.min(pause, 5000) : pause);
    };
    script.onload = () => finish(window.haloscopeStatus);
    script.onerror = () => finish(null);
    script.src = `${banner.dataset.status}?${Date.now()}`;
    document.head.append(script);
  }
  poll(true);
})();
