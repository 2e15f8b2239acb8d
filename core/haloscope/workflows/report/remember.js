// What the reader has chosen to look at, kept for as long as the tab is open.
"use strict";
const remembered = {
  get(key) {
    try {
      return JSON.parse(sessionStorage.getItem(`${location.pathname} ${key}`));
    } catch {
      return null; // the browser's settings forbid storage
    }
  },
  set(key, value) {
    try {
      sessionStorage.setItem(`${location.pathname} ${key}`, JSON.stringify(value));
    } catch {}
  },
};
