// What every page may use: questions before a change, copying, and sections that refresh.
// Pages come from the gateway as HTML. No script builds any from text.

const REFRESH_MILLIS = 2000;

document.addEventListener("submit", (event) => {
  const question = /** @type {HTMLFormElement} */ (event.target).dataset.confirm;
  if (question && !confirm(question)) event.preventDefault();
});

document.addEventListener("click", (event) => {
  const target = event.target;
  if (!(target instanceof HTMLElement)) return;
  if (target.dataset.copy) copy(target, target.dataset.copy);
  if ("back" in target.dataset && history.length > 1) {
    event.preventDefault();
    history.back();
  }
  if ("selectAll" in target.dataset && target instanceof HTMLInputElement) {
    for (const box of target.form?.querySelectorAll("input") ?? []) box.checked = target.checked;
  }
});

/**
 * Over plain HTTP there is no clipboard, and the text is only selected.
 * @param {HTMLElement} button
 * @param {string} id
 */
async function copy(button, id) {
  const source = document.getElementById(id);
  if (!source) return;
  getSelection()?.selectAllChildren(source);
  try {
    await navigator.clipboard.writeText(source.textContent ?? "");
    button.textContent = "Copied";
  } catch {
    button.textContent = "Selected: now copy it";
  }
}

/** @returns {Promise<XMLHttpRequest>} */
function loadAgain() {
  return new Promise((resolve) => {
    const request = new XMLHttpRequest();
    request.open("GET", location.href);
    request.responseType = "document";
    request.timeout = 30_000;
    request.onloadend = () => resolve(request);
    request.send();
  });
}

/**
 * Keeps what is open and where the keyboard is. A section in which text is selected stays as it is.
 * @param {Element} old
 * @param {Element} fresh
 */
function replace(old, fresh) {
  const twin = (/** @type {Element} */ { id }) => (id ? fresh.querySelector(`#${CSS.escape(id)}`) : null);
  for (const section of [old, fresh]) section.setAttribute("tabindex", "-1");
  for (const details of old.querySelectorAll("details")) twin(details)?.toggleAttribute("open", details.open);
  const selection = getSelection();
  const isBeingRead = selection && !selection.isCollapsed && old.contains(selection.anchorNode);
  if (isBeingRead || old.isEqualNode(fresh)) return;
  const focused = old.contains(document.activeElement) ? document.activeElement : null;
  const successor = focused && (twin(focused) ?? withSameTarget(focused, fresh) ?? fresh);
  old.replaceWith(fresh);
  if (successor instanceof HTMLElement) successor.focus({ preventScroll: true });
}

/**
 * @param {Element} control a link or a button
 * @param {Element} section
 */
function withSameTarget(control, section) {
  const target = (/** @type {Element} */ it) => it.getAttribute("href") ?? it.closest("form")?.getAttribute("action");
  return [...section.querySelectorAll(control.tagName)].find((other) => target(other) === target(control));
}

/**
 * @param {string} selector
 * @returns {Promise<boolean>} whether the gateway answered
 */
async function refresh(selector) {
  const { status, responseURL, responseXML } = await loadAgain();
  if (responseURL && new URL(responseURL).pathname === "/sign-in") location.reload();
  if (status !== 200) return false;
  for (const old of document.querySelectorAll(selector)) {
    const fresh = responseXML?.getElementById(old.id);
    if (fresh) replace(old, document.adoptNode(fresh));
  }
  return true;
}

// A reload of the page that shows a new key would send its form again, and make another.
const pageOfNewKey = document.getElementById("new-key")?.dataset.page;
if (pageOfNewKey) history.replaceState(null, "", pageOfNewKey);

document.addEventListener("objects-changed", () => refresh("[data-refresh]"));

const live = document.getElementById("live");
while (live instanceof HTMLInputElement) {
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MILLIS));
  if (live.checked && !document.hidden) live.parentElement?.classList.toggle("stale", !(await refresh("[data-live]")));
}

export {};
