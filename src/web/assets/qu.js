// Refreshes the page in place, and shows times in the reader's time zone. The pages also work without it.
"use strict";

const REFRESH_MILLIS = 5000;
const FOCUSABLE = "main a, main [tabindex]";
const localTime = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "long" });

function localiseTimes(root) {
  for (const time of root.querySelectorAll("time")) time.textContent = localTime.format(new Date(time.dateTime));
}

// Replaces the children of `main` with those of `fresh`, but keeps the search form, in which the user may be typing.
function replaceAllButForm(main, fresh) {
  const form = main.querySelector("form");
  const freshForm = fresh.querySelector("form");
  if (!form || !freshForm) {
    main.replaceChildren(...fresh.children);
    return;
  }
  const freshChildren = [...fresh.children];
  const formIndex = freshChildren.indexOf(freshForm);
  [...main.children].filter((child) => child !== form).forEach((child) => child.remove());
  form.before(...freshChildren.slice(0, formIndex));
  form.after(...freshChildren.slice(formIndex + 1));
}

// Shows new content, keeping the keyboard focus and the tables' scroll positions. Does nothing while text is selected.
function replaceContent(fresh) {
  const main = document.querySelector("main");
  const focused = document.activeElement;
  if (!getSelection().isCollapsed && !focused.form) return;

  const scrollPositions = [...main.querySelectorAll(".scroll")].map((region) => region.scrollLeft);
  replaceAllButForm(main, fresh);
  main.querySelectorAll(".scroll").forEach((region, index) => (region.scrollLeft = scrollPositions[index] ?? 0));

  if (!focused.isConnected) {
    const identify = (element) => element.getAttribute("href") ?? element.ariaLabel;
    const replacement = [...document.querySelectorAll(FOCUSABLE)].find((element) => identify(element) === identify(focused));
    replacement?.focus({ preventScroll: true });
  }
}

async function refresh() {
  const url = location.origin + location.pathname + location.search;
  const response = await fetch(url, { cache: "no-store", signal: AbortSignal.timeout(2 * REFRESH_MILLIS) });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  // Every page of qu has this element. Without it, this is something else, such as a proxy's error page.
  if (!page.getElementById("offline")) throw new Error(response.statusText);
  localiseTimes(page);
  document.title = page.title;
  replaceContent(page.querySelector("main"));
}

async function refreshPeriodically() {
  if (!document.hidden) {
    const succeeded = await refresh().then(() => true, () => false);
    document.getElementById("offline").hidden = succeeded;
  }
  setTimeout(refreshPeriodically, REFRESH_MILLIS);
}

localiseTimes(document);
setTimeout(refreshPeriodically, REFRESH_MILLIS);
