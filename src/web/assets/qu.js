// Keeps the page fresh, and shows times in the reader's zone. The page is whole without it.
"use strict";

const REFRESH_MILLIS = 5000;
const FOCUSABLE = "main a, main [tabindex]";
const localTime = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "long" });

function localise(root) {
  for (const time of root.querySelectorAll("time")) time.textContent = localTime.format(new Date(time.dateTime));
}

// What a person is typing or selecting must not change under their hands.
function swap(fresh) {
  const [main, focused] = [document.querySelector("main"), document.activeElement];
  if (!getSelection().isCollapsed && !focused.form) return;
  const identify = (element) => element.getAttribute("href") ?? element.ariaLabel;
  const scrolled = [...main.querySelectorAll(".scroll")].map((region) => region.scrollLeft);
  const [form, freshForm] = [main.querySelector("form"), fresh.querySelector("form")];
  if (form && freshForm) {
    const parts = [...fresh.children];
    [...main.children].filter((part) => part !== form).forEach((part) => part.remove());
    form.before(...parts.slice(0, parts.indexOf(freshForm)));
    form.after(...parts.slice(parts.indexOf(freshForm) + 1));
  } else {
    main.replaceChildren(...fresh.children);
  }
  main.querySelectorAll(".scroll").forEach((region, at) => (region.scrollLeft = scrolled[at] ?? 0));
  if (!focused.isConnected) {
    [...document.querySelectorAll(FOCUSABLE)].find((it) => identify(it) === identify(focused))?.focus({ preventScroll: true });
  }
}

async function refresh() {
  const address = location.origin + location.pathname + location.search;
  const response = await fetch(address, { cache: "no-store", signal: AbortSignal.timeout(2 * REFRESH_MILLIS) });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  // A proxy's error page is not ours to show.
  if (!page.getElementById("offline")) throw new Error(response.statusText);
  localise(page);
  document.title = page.title;
  swap(page.querySelector("main"));
}

async function keepFresh() {
  if (!document.hidden) {
    document.getElementById("offline").hidden = await refresh().then(() => true, () => false);
  }
  setTimeout(keepFresh, REFRESH_MILLIS);
}

localise(document);
setTimeout(keepFresh, REFRESH_MILLIS);
