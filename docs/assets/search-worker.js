// The theme searches in a worker, but a page that is opened from a folder may not load a worker's file.
// It may start one from a string, so the hooks put the worker's source before this script.
window.Worker = class extends Worker {
  constructor() {
    super(URL.createObjectURL(new Blob([SEARCH_WORKER_SOURCE], { type: "text/javascript" })));
  }

  // The manual is in British spelling, and the names in the code are in American.
  postMessage(message) {
    const isQuery = typeof message.data === "string";
    super.postMessage(isQuery ? { ...message, data: message.data.replace(/\b(optimi|visuali)za/gi, "$1sa") } : message);
  }
};
