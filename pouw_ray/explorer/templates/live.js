// Ask for this page again, and swap it in when the chain has a new tip.
const INTERVAL_MS = 2000;

function isInUse() {
  return document.hidden || document.activeElement.matches("input") || !getSelection().isCollapsed;
}

function showStatus(isLive) {
  const status = document.getElementById("status");
  status.textContent = isLive ? "Live" : "Not connected";
  status.className = isLive ? "good" : "inquiry";
}

function swapIn(html) {
  const page = new DOMParser().parseFromString(html, "text/html");
  const offsets = [...document.querySelectorAll(".scroll")].map((table) => table.scrollLeft);
  document.querySelector("main").replaceWith(page.querySelector("main"));
  document.querySelectorAll(".scroll").forEach((table, place) => (table.scrollLeft = offsets[place] ?? 0));
  document.title = page.title;
}

async function refresh() {
  try {
    const headers = { "If-None-Match": `"${document.querySelector("main").dataset.tip}"` };
    const response = await fetch(location.href, { headers });
    if (response.status === 200) swapIn(await response.text());
    showStatus(response.status < 500);
  } catch {
    showStatus(false);
  }
}

async function watch() {
  if (!isInUse()) await refresh();
  setTimeout(watch, INTERVAL_MS);
}

watch();
