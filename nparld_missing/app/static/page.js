// Sends the user's actions to the server, and applies the HTML that it returns. It holds no entries.
"use strict";

const main = document.querySelector("main");

// Actions

let actionCount = 0;
let unacknowledgedActions = [];

async function sendAction(action) {
  unacknowledgedActions.push({ ...action, number: ++actionCount });
  main.ariaBusy = "true";
  await Shiny.initializedPromise;
  Shiny.setInputValue("actions", [...unacknowledgedActions], { priority: "event" });
}

function sendInput(control) {
  const field = control.closest(".field").id;
  sendAction({ type: "input", field, value: control.value, checked: control.checked });
}

main.addEventListener("change", ({ target }) => {
  if (target.closest(".field") && target.type !== "search") sendInput(target);
});

main.addEventListener("input", ({ target }) => {
  if (target.type !== "search") return;
  for (const choice of target.closest(".field").querySelectorAll(".choice")) {
    choice.hidden = !choice.textContent.toLowerCase().includes(target.value.toLowerCase());
  }
});

main.addEventListener("click", async ({ target }) => {
  const button = target.closest("button");
  if (!button || button.ariaDisabled === "true") return;
  if (button.dataset.action === "input") sendInput(button);
  else if (button.dataset.action) sendAction({ type: button.dataset.action, value: button.value });
  else if (button.id === "analyse") showResultsOrPendingField();
  else if (button.id === "show-downloads") document.getElementById("downloads").scrollIntoView();
  else if ("copy" in button.dataset) {
    await navigator.clipboard.writeText(button.previousElementSibling.textContent);
    button.textContent = "Copied";
  }
});

function showResultsOrPendingField() {
  const field = main.querySelector("#question-form .is-pending");
  main.classList.toggle("shows-required", Boolean(field));
  if (!field) return location.assign("#results");
  field.closest("details")?.setAttribute("open", "");
  field.querySelector("input, select, button")?.focus({ preventScroll: true });
  field.scrollIntoView({ block: "center" });
}

// Steps. The URL's fragment names the step, so that the browser's Back button works.

function showStep(event) {
  const steps = [...main.querySelectorAll("[data-step]")];
  const current = steps.find((step) => `#${step.dataset.step}` === location.hash) ?? steps[0];
  if (!current) return;
  for (const step of steps) step.hidden = step !== current;
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === `#${current.dataset.step}` ? "step" : null;
  }
  if (event) current.querySelector("h1").focus({ preventScroll: true });
  scrollTo({ top: 0, behavior: "instant" });
  sendAction({ type: "navigate", value: current.dataset.step });
}
addEventListener("hashchange", showStep);
showStep();

// Updates. Nodes are patched in place, which preserves the focus, scroll positions and typed text.

const uploadUrlResolvers = Promise.withResolvers();
const CLIENT_ATTRIBUTES = ["open", "hidden"];

function patchElement(element, source) {
  for (const name of new Set([...element.getAttributeNames(), ...source.getAttributeNames()])) {
    const value = source.getAttribute(name);
    if (CLIENT_ATTRIBUTES.includes(name) || element.getAttribute(name) === value) continue;
    if (value === null) element.removeAttribute(name);
    else element.setAttribute(name, value);
    // After user input, these properties do not follow their attributes.
    if (name === "checked" || name === "selected") element[name] = value !== null;
    if (name === "value" && element.type === "text" && element !== document.activeElement) {
      element.value = value;
    }
  }
  patchChildren(element, source);
}

function patchChildren(parent, source) {
  const getKey = (node) => `${node.nodeName}#${node.id ?? ""}`;
  const candidates = Map.groupBy(parent.childNodes, getKey);
  const pairs = [...source.childNodes].map((node) => [candidates.get(getKey(node))?.shift(), node]);
  for (const unmatched of candidates.values()) unmatched.forEach((node) => node.remove());
  let previous = null;
  for (const [existing, node] of pairs) {
    if (existing?.nodeType === Node.ELEMENT_NODE) patchElement(existing, node);
    else if (existing && existing.nodeValue !== node.nodeValue) existing.nodeValue = node.nodeValue;
    const next = previous ? previous.nextSibling : parent.firstChild;
    previous = existing ?? node;
    if (previous !== next) parent.insertBefore(previous, next);
  }
}

function removeBlankText(parent) {
  // Between keyed elements it has no meaning, and matching it would move those elements.
  for (const node of [...parent.childNodes]) {
    const isBesideKey = node.previousSibling?.id || node.nextSibling?.id;
    if (node.nodeType === Node.TEXT_NODE && isBesideKey && !node.data.trim()) node.remove();
    else removeBlankText(node);
  }
}

Shiny.addCustomMessageHandler("update", ({ regions, appliedCount, uploadUrl }) => {
  uploadUrlResolvers.resolve(uploadUrl);
  unacknowledgedActions = unacknowledgedActions.filter(({ number }) => number > appliedCount);
  const focused = document.activeElement;
  for (const [name, html] of Object.entries(regions)) {
    const template = document.createElement("template");
    template.innerHTML = html;
    removeBlankText(template.content);
    patchChildren(document.getElementById(`region-${name}`), template.content);
  }
  // Moving an element, as reordering a list does, takes the focus from it.
  if (focused !== document.activeElement) focused.focus({ preventScroll: true });
  main.ariaBusy = String(unacknowledgedActions.length > 0 || Boolean(main.querySelector(".working")));
});

$(document).on("shiny:disconnected", () => {
  main.replaceChildren(document.getElementById("disconnected").content.cloneNode(true));
});

// Uploads. They go to a route that keeps them in memory. A newer file aborts the pending request.

const pendingUploads = new Map();

async function uploadFile(picker, file) {
  if (file.size > picker.dataset.maxBytes) return sendAction({ type: "upload-too-large" });
  const uploadUrl = await uploadUrlResolvers.promise;
  const controller = new AbortController();
  pendingUploads.get(picker)?.abort();
  pendingUploads.set(picker, controller);
  const status = document.getElementById("upload-status");
  status.textContent = `Uploading ${file.name}…`;
  const query = new URLSearchParams({ name: file.name });
  const url = `${uploadUrl}/${picker.name}?${query}`;
  const request = fetch(url, { method: "POST", body: file, signal: controller.signal });
  const response = await request.catch(() => null);
  if (controller.signal.aborted) return;
  status.textContent = "";
  if (!response?.ok) sendAction({ type: "upload-failed", value: file.name });
}

for (const picker of main.querySelectorAll("[type=file]")) {
  picker.addEventListener("change", () => {
    const [file] = picker.files;
    // Without a reset, choosing the same file again fires no change event.
    picker.value = "";
    if (file) uploadFile(picker, file);
  });
}

// By default, the browser would leave the page to display a dropped file.
document.addEventListener("dragover", (event) => event.preventDefault());
document.addEventListener("drop", (event) => {
  const [file] = event.dataTransfer.files;
  if (!file) return;
  event.preventDefault();
  location.assign("#data");
  const isAnalysis = /\.toml$/i.test(file.name);
  uploadFile(document.getElementById(isAnalysis ? "analysis_file" : "data_file"), file);
});
