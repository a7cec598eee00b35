"""Drive a `TabState` with the actions that a browser sends, and read the HTML that it gets."""

import asyncio
import html
import re
from pathlib import Path

from nparld_missing.app.form import compute_token
from nparld_missing.app.state import TabState
from nparld_missing.app.views import render_regions
from nparld_missing.pipeline.execution import fit_table

INPUTS = Path(__file__).parents[2] / "inputs"
TIMEOUT_SECONDS = 120


def find_choice(field, expected):
    """Find it by value, or else by label. A column's label continues after its name."""
    if expected in field.choices:
        return expected
    prefixes = f"{expected}:", f"{expected} ("
    matches = [
        v for v, text in field.choices.items() if text == expected or text.startswith(prefixes)
    ]
    assert len(matches) == 1, f"{expected!r} is not among {list(field.choices.values())}"
    return matches[0]


def build_input_actions(field, value):
    def build_action(text, is_checked=False):
        return {"type": "input", "field": field.id, "value": text, "checked": is_checked}

    match field.control:
        case "number" | "text":
            return [build_action(str(value))]
        case "flag":
            return [build_action("", value)]
        case "order":
            return [build_action(" ".join(map(compute_token, value)))]
        case "select" | "radio":
            return [build_action(compute_token(find_choice(field, value)))]
    checked = [find_choice(field, item) for item in value]
    unchecked = [item for item in field.value if item not in checked]
    return [build_action(compute_token(item), item in checked) for item in (*unchecked, *checked)]


class User:
    def __init__(self):
        self._loop = asyncio.new_event_loop()
        self._has_changed = asyncio.Event()
        self.state = TabState(self._has_changed.set)
        self.get_html()

    def close(self):
        self.state.close()
        self._loop.close()

    def send_actions(self, *actions):
        """Apply them without a pause, and then wait until no task is running."""
        state = self.state
        tasks = state.form_task, state.review_task, state.results_task, state.plan_task

        async def apply_and_wait():
            for action in actions:
                state.apply_action(action)
            while any(task.status for task in tasks):
                await asyncio.wait_for(self._has_changed.wait(), TIMEOUT_SECONDS)
                self._has_changed.clear()

        self._loop.run_until_complete(apply_and_wait())
        self.get_html()
        return self

    def send(self, action_type, **details):
        return self.send_actions({"type": action_type, **details})

    def upload(self, data, name="data.csv"):
        """`data` is the name of a file in tests/inputs, a path, bytes or a table."""
        if isinstance(data, str | Path):
            name, data = Path(data).name, (INPUTS / data).read_bytes()
        elif not isinstance(data, bytes):
            data = data.to_csv(index=False).encode()
        return self.send("data", name=name, content=data)

    def open_analysis(self, toml):
        return self.send("analysis", name="saved.toml", content=toml.encode())

    def show_results(self):
        return self.send("navigate", value="results")

    def enter(self, **values):
        for name, value in values.items():
            self.send_actions(*build_input_actions(self.fields[name], value))
            assert (self.state.action_error, self.state.form_task.error) == (None, None)
        return self

    def enter_plan(self, **values):
        for name, value in values.items():
            self.send_actions(*build_input_actions(self.state.plan_form.fields[name], value))
        return self

    def add_filter(self, column, *values, mode="keep"):
        self.enter(filter_column=column, filter_mode=mode)
        if mode in ("keep", "drop"):
            self.enter(filter_values=values)
        else:
            self.enter(filter_bound=values[0])
        return self.send("add-filter")

    def get_html(self, *regions):
        rendered = render_regions(self.state, "download")
        return "".join(rendered[name] for name in regions or rendered)

    def get_text(self, *regions):
        return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", self.get_html(*regions))).split())

    def list_remedies(self, *regions):
        pattern = r'data-action="remedy" value="(\w+)">(.*?)</button>'
        return {
            html.unescape(text): key for key, text in re.findall(pattern, self.get_html(*regions))
        }

    def click_remedy(self, text):
        keys = [key for label, key in self.list_remedies().items() if text in label]
        assert len(keys) == 1, f"{text!r} is not among {list(self.list_remedies())}"
        return self.send("remedy", value=keys[0])

    @property
    def fields(self):
        return self.state.form.fields

    @property
    def pending_names(self):
        return [field.name for field in self.state.form.pending_fields]

    @property
    def analysis(self):
        assert self.state.runnable_review, self.get_text("question").partition("Your question")[2]
        return self.state.runnable_review.analysis

    def fit_model(self):
        """Return the result that the web app would report, without drawing its figures."""
        return fit_table(self.analysis, self.state.runnable_review.table, progress=False)
