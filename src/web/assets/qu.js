// Refreshes the page in place, shows times in the reader's time zone, and reads out the chart. The pages also work
// without it.
"use strict";

const REFRESH_MILLIS = 5000;
// After this long, what an action reported may no longer be true.
const NOTICE_MILLIS = 30000;
const localTime = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "long" });

function localiseTimes(root) {
  for (const time of root.querySelectorAll("time")) time.textContent = localTime.format(new Date(time.dateTime));
}

// Shows the links to another port of this host. Without a port in this page's URL, a proxy is in between.
function linkToSameHost(root) {
  for (const link of root.querySelectorAll("[data-same-host]")) {
    link.hostname = location.hostname;
    link.hidden = !location.port;
  }
}

// Makes `node` equal to `fresh`, and touches only what differs. The focus, a selection and what was typed thus stay.
function update(node, fresh) {
  if (node.nodeType !== Node.ELEMENT_NODE) {
    if (node.nodeValue !== fresh.nodeValue) node.nodeValue = fresh.nodeValue;
    return;
  }
  // What the reader has expanded stays so.
  if (node.matches("details[open]")) fresh.open = true;
  for (const { name } of [...node.attributes]) if (!fresh.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  updateChildren(node, fresh);
}

// Pairs children by their ids, and those without one by their kind and order.
function updateChildren(parent, fresh) {
  // The property `id` of a form would be its control of that name.
  const keyOf = (node) => `${node.nodeName} ${node.getAttribute?.("id") ?? ""}`;
  const unpaired = new Map();
  for (const child of parent.childNodes) unpaired.set(keyOf(child), [...(unpaired.get(keyOf(child)) ?? []), child]);

  const children = [...fresh.childNodes].map((freshChild) => {
    const child = unpaired.get(keyOf(freshChild))?.shift();
    if (child) update(child, freshChild);
    return child ?? freshChild;
  });
  for (const child of [...unpaired.values()].flat()) child.remove();
  // Moving an element would take its focus and its selection, so the others move around it.
  const holdsUser = (node) => node.contains(document.activeElement) || node.contains(getSelection().anchorNode);
  let next = parent.firstChild;
  for (const child of children) {
    if (child.parentNode === parent && holdsUser(child)) {
      while (next !== child) {
        const moved = next;
        next = next.nextSibling;
        parent.append(moved);
      }
    }
    if (child === next) next = next.nextSibling;
    else parent.insertBefore(child, next);
  }
}

async function refresh() {
  const url = location.origin + location.pathname + location.search;
  const response = await fetch(url, { cache: "no-store", signal: AbortSignal.timeout(2 * REFRESH_MILLIS) });
  // The session has ended, and the page itself asks for another.
  if (response.status === 401) location.reload();
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  // Every live page of qu has this element. Without it, this is something else, such as a proxy's error page.
  if (!page.getElementById("offline")) throw new Error(response.statusText);
  localiseTimes(page);
  linkToSameHost(page);
  document.title = page.title;

  const focusedLink = document.activeElement.getAttribute("href");
  update(document.querySelector("main"), page.querySelector("main"));
  // A row that has moved to another section is a new element.
  if (focusedLink && document.activeElement === document.body) {
    [...document.links].find((link) => link.getAttribute("href") === focusedLink)?.focus({ preventScroll: true });
  }
  showStep(document.querySelector(".step:hover"));
}

async function refreshPeriodically() {
  if (!document.hidden) {
    const succeeded = await refresh().then(() => true, () => false);
    document.getElementById("offline").hidden = succeeded;
  }
  setTimeout(refreshPeriodically, REFRESH_MILLIS);
}

// Shows the time and the values of one step of the chart below it. Unlike a tooltip, that works on a touch screen.
function showStep(step) {
  if (!step?.matches(".step")) return;
  document.getElementById("readout").textContent = `${localTime.format(new Date(step.dataset.time))}: ${step.textContent}`;
}

function enableCopying(button) {
  const source = document.getElementById(button.dataset.copies);
  button.hidden = false;
  button.addEventListener("click", async () => {
    getSelection().selectAllChildren(source);
    // Without HTTPS there is no clipboard, and the text stays selected for copying by hand.
    await navigator.clipboard?.writeText(source.textContent);
    button.textContent = navigator.clipboard ? "Copied" : "Selected";
  });
}

// Puts the chosen image into a text field, as a data URL.
function enableImageChoice(input) {
  input.hidden = false;
  input.addEventListener("change", () => {
    const reader = new FileReader();
    reader.addEventListener("load", () => (document.getElementById(input.dataset.fills).value = reader.result));
    if (input.files.length) reader.readAsDataURL(input.files[0]);
  });
}

// Adds the reader's offset from UTC to a time such as 2027-01-31 22:00, which the server would find ambiguous.
function addOffset(input) {
  const text = input.value.trim().replace(" ", "T");
  const minutes = -new Date(text).getTimezoneOffset();
  if (!/^\d{4}-\d\d-\d\dT\d\d:\d\d(:\d\d)?$/.test(text) || Number.isNaN(minutes)) return;
  const pad = (number) => String(Math.trunc(Math.abs(number))).padStart(2, "0");
  input.value = `${text}${minutes < 0 ? "-" : "+"}${pad(minutes / 60)}:${pad(minutes % 60)}`;
}

localiseTimes(document);
linkToSameHost(document);
for (const input of document.querySelectorAll("[data-takes-time]")) input.addEventListener("change", () => addOffset(input));
for (const url of document.querySelectorAll(".url")) url.textContent = new URL(url.textContent, location);
document.getElementById("field-push_token")?.addEventListener("input", ({ target }) => {
  const url = document.getElementById("job-url");
  if (url) url.textContent = url.textContent.replace(/(?<=\/(push|ping)\/)[^/]*/, encodeURIComponent(target.value.trim()));
});
document.querySelectorAll("[data-fills]").forEach(enableImageChoice);
document.querySelectorAll("[data-copies]").forEach(enableCopying);
addEventListener("pointerover", (event) => showStep(event.target));
// After Back, a browser restores what was typed into the filter, although the list is not filtered by it.
addEventListener("pageshow", () => document.getElementById("search")?.reset());
setTimeout(() => document.getElementById("notice")?.remove(), NOTICE_MILLIS);
if (document.getElementById("offline")) setTimeout(refreshPeriodically, REFRESH_MILLIS);
