//! Draws the screen. Only the visible rows of a list are built, so drawing stays fast with many checks.

use ratatui::{
    Frame,
    layout::{
        Constraint::{Fill, Length},
        Layout, Rect,
    },
    style::{Style, Stylize},
    text::{Line, Span},
    widgets::{Block, Borders, Paragraph, Row, Table, Wrap},
};

use super::{
    app::{App, Mode},
    detail_text,
    form::Form,
    prompt::Prompt,
    snapshot::Snapshot,
    tabs::{KeyHints, Tab, badge},
};
use crate::model::{Health, Shape};

/// The width of the column of field names in a form.
const LABEL_WIDTH: usize = 22;

const SEARCH_HINTS: KeyHints = &[("↵", "keep"), ("esc", "clear")];
const FORM_HINTS: KeyHints = &[("↵", "save"), ("esc", "cancel"), ("↑↓", "field"), ("←→", "choose"), ("^u", "clear")];
const CONFIRM_HINTS: KeyHints = &[("y", "yes"), ("n", "no")];
const PROMPT_HINTS: KeyHints = &[("↵", "go on"), ("esc", "cancel"), ("^u", "clear")];
const DETAIL_HINTS: KeyHints = &[("esc", "back"), ("↑↓", "scroll")];
/// The keys of a list that the hints of its detail view leave out.
const LIST_ONLY_KEYS: [&str; 3] = ["↵", "/", "a"];

/// Draws one frame. It changes `app` only to fit the scroll positions to the size of the screen.
pub fn draw(frame: &mut Frame<'_>, app: &mut App) {
    let [summary, tabs, body, notice, hints] =
        Layout::vertical([Length(1), Length(1), Fill(1), Length(3), Length(2)]).areas(frame.area());
    let rule = Block::new().borders(Borders::TOP).border_style(Style::new().dim());
    frame.render_widget(summary_line(&app.snapshot), summary);
    frame.render_widget(rule.clone().title(tab_line(app)), tabs);
    match &app.mode {
        Mode::Editing(form) => draw_form(frame, body, form),
        _ if app.focus.is_some() => draw_detail(frame, body, app),
        _ => draw_list(frame, body, app),
    }
    frame.render_widget(
        Paragraph::new(notice_line(app, notice.width.into())).wrap(Wrap { trim: true }).block(rule),
        notice,
    );
    frame.render_widget(Paragraph::new(hint_lines(app, hints.width.into())), hints);
}

/// The top line: how many checks are in each state, and the state of the cluster.
fn summary_line(snapshot: &Snapshot) -> Line<'static> {
    let mut line = Line::from(" qu ".bold().reversed());
    for state in [Health::Down, Health::Degraded, Health::Unknown, Health::Up] {
        let count = snapshot.checks.iter().filter(|check| check.state == state && !check.disabled).count();
        if count > 0 {
            line.push_span(Span::styled(format!(" {count} {state} "), badge(state, false).style));
        }
    }
    line.push_span(match &snapshot.cluster {
        _ if snapshot.error.is_some() => " STALE: reconnecting…".red().bold(),
        Some(cluster) if !cluster.quorum => " STALE: no quorum".red().bold(),
        Some(cluster) if cluster.stale => " STALE: waiting for fresh results".red().bold(),
        Some(cluster) => {
            let live = cluster.peers.iter().filter(|peer| peer.live).count();
            let master = cluster.leader.as_ref().map_or("none".into(), |id| snapshot.hostnames.label_host_first(id));
            format!(" {live}/{} nodes live, master {master}", cluster.peers.len()).into()
        }
        None => " connecting…".into(),
    });
    line
}

/// The titles of the tabs, and the position of the selection.
fn tab_line(app: &App) -> Line<'static> {
    let mut line = Line::default();
    for tab in Tab::ALL {
        let title = Span::from(format!(" {} {} ", tab as usize + 1, tab.title())).not_dim();
        line.push_span(if tab == app.tab { title.bold().reversed() } else { title });
    }
    if !app.matches.is_empty() {
        line.push_span(format!(" {} of {} ", app.selected + 1, app.matches.len()));
    }
    if let Some(Ok(list)) = app.snapshot.incident_list.as_deref()
        && list.total > list.incidents.len()
    {
        line.push_span(format!("({} more not shown) ", list.total - list.incidents.len()));
    }
    line
}

/// The line under the body. It shows the most important of: a prompt, an error, help, a result, and a warning.
fn notice_line(app: &App, width: usize) -> Line<'static> {
    let search = app.search.text();
    match (&app.mode, &app.message, &app.snapshot.error) {
        (Mode::Confirming(question, _), ..) => question.clone().bold().into(),
        (Mode::Prompting(prompt), ..) => prompt_line(prompt, width),
        (Mode::Searching, ..) => format!("/{search}▏").into(),
        (Mode::Editing(Form { error: Some(error), .. }), ..) | (_, Some(Err(error)), _) => error.clone().red().into(),
        (Mode::Editing(form), ..) => field_help(form),
        (_, Some(Ok(message)), _) => message.clone().green().into(),
        (.., Some(connection_error)) => connection_error.clone().red().into(),
        _ if !search.is_empty() => format!("/{search}  (esc clears)").into(),
        _ => common_causes_line(&app.snapshot).unwrap_or_else(|| warning_line(&app.snapshot)),
    }
}

/// The question or the error, and then as much of the answer as fits into `width` columns.
fn prompt_line(prompt: &Prompt, width: usize) -> Line<'static> {
    let lead = match &prompt.error {
        Some(error) => format!("{error}:").red(),
        None => prompt.question().bold(),
    };
    let mut answer = prompt.input.text();
    answer.insert(prompt.input.before_caret.len(), '▏');
    scroll_to_caret(&mut answer, prompt.input.before_caret.clone(), width.saturating_sub(1).max(1));
    Line::from(vec![lead, " ".into(), answer.into()])
}

/// What the listed incidents have in common, if anything.
fn common_causes_line(snapshot: &Snapshot) -> Option<Line<'static>> {
    let list = snapshot.incident_list.as_deref()?.as_ref().ok()?;
    let causes: Vec<String> = list.common_causes.iter().map(|cause| format!("{}.", cause.summary())).collect();
    if causes.is_empty() { None } else { Some(causes.join(" ").bold().into()) }
}

/// The help of the field under the cursor, and the syntax of its value.
fn field_help(form: &Form) -> Line<'static> {
    let rows = form.rows();
    let Some(row) = rows.get(form.cursor) else { return Line::default() };
    let syntax = match row.field.shape {
        Shape::Timestamp => "; or a duration from now, such as 30m",
        Shape::Map(_) => "; NAME=VALUE pairs, separated by spaces",
        Shape::Records(..) => "; JSON objects, separated by spaces",
        Shape::Phrases(_) => "; put each one in quotes",
        Shape::Words(_) | Shape::References(_) => "; separated by commas",
        _ => "",
    };
    format!("{}{syntax}", row.field.help).into()
}

fn warning_line(snapshot: &Snapshot) -> Line<'static> {
    let Some(cluster) = &snapshot.cluster else { return Line::default() };
    match cluster.warnings.as_slice() {
        [] => Line::default(),
        [only] => only.clone().yellow().into(),
        all @ [first, ..] => format!("1 of {} warnings in `qu status`: {first}", all.len()).yellow().into(),
    }
}

/// The bottom lines: the keys that work now, wrapped at `width` columns.
fn hint_lines(app: &App, width: usize) -> Vec<Line<'static>> {
    let hints = match &app.mode {
        Mode::Searching => SEARCH_HINTS.to_vec(),
        Mode::Editing(_) => FORM_HINTS.to_vec(),
        Mode::Prompting(_) => PROMPT_HINTS.to_vec(),
        Mode::Confirming(..) => CONFIRM_HINTS.to_vec(),
        Mode::Browsing if app.focus.is_some() => {
            let of_item = app.tab.key_hints().iter().filter(|(key, _)| !LIST_ONLY_KEYS.contains(key));
            DETAIL_HINTS.iter().chain(of_item).copied().collect()
        }
        Mode::Browsing => app.tab.key_hints().to_vec(),
    };
    let mut lines = Vec::new();
    let mut line = Line::default();
    for (key, label) in hints {
        let hint = [key.cyan().bold(), format!(" {label}  ").into()];
        if line.width() + hint.iter().map(Span::width).sum::<usize>() > width {
            lines.push(std::mem::take(&mut line));
        }
        line.extend(hint);
    }
    lines.push(line);
    lines
}

/// What stands in place of a list without rows.
fn empty_list_text(tab: Tab, snapshot: &Snapshot) -> String {
    match (tab, snapshot.incident_list.as_deref()) {
        _ if snapshot.cluster.is_none() => String::new(),
        _ if tab.count(snapshot) > 0 => "No matches.".into(),
        (Tab::Incidents, Some(Ok(_))) => "No incidents are on record.".into(),
        (Tab::Incidents, Some(Err(error))) => error.to_string(),
        (Tab::Incidents | Tab::Peers, _) => String::new(),
        (Tab::Checks | Tab::Alerts | Tab::Silences, _) => {
            format!("No {} yet. Press a to add one.", tab.title().to_lowercase())
        }
    }
}

fn draw_list(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    if app.matches.is_empty() {
        let text = format!("\n\n{}", empty_list_text(app.tab, &app.snapshot));
        frame.render_widget(Paragraph::new(text).centered().wrap(Wrap { trim: true }), area);
        return;
    }
    // The header takes one row.
    app.page_size = usize::from(area.height).max(2) - 1;
    // Scroll as little as it takes to fill the page and to keep the selection on it.
    let first = app.first_visible.min(app.matches.len().saturating_sub(app.page_size));
    app.first_visible = first.clamp((app.selected + 1).saturating_sub(app.page_size), app.selected);

    let visible = app.matches.iter().enumerate().skip(app.first_visible).take(app.page_size);
    let rows = visible.map(|(position, index)| {
        let row = app.tab.row(&app.snapshot, *index);
        if position == app.selected { row.reversed() } else { row }
    });
    let (titles, widths): (Vec<_>, Vec<_>) = app.tab.columns().iter().copied().unzip();
    frame.render_widget(Table::new(rows, widths).header(Row::new(titles).bold()), area);
}

fn draw_detail(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let Some(detail) = app.focused_detail() else { return };
    let lines = detail_text::lines(detail, &app.snapshot.hostnames);
    let width = usize::from(area.width).max(1);
    // Wrapping between words can take one more row than the width of a long line needs.
    let rows = |line: &Line<'_>| if line.width() <= width { 1 } else { line.width().div_ceil(width) + 1 };
    let max_scroll = lines.iter().map(rows).sum::<usize>().saturating_sub(area.height.into());
    app.detail_scroll = app.detail_scroll.min(max_scroll as u16);
    frame.render_widget(Paragraph::new(lines).wrap(Wrap { trim: false }).scroll((app.detail_scroll, 0)), area);
}

fn draw_form(frame: &mut Frame<'_>, area: Rect, form: &Form) {
    let rows = form.rows();
    let input_width = usize::from(area.width).saturating_sub(LABEL_WIDTH + 2).max(1);
    let first_visible = (form.cursor + 2).saturating_sub(area.height.into()).min(form.cursor);
    let title = format!("{} {}", if form.id.is_some() { "Edit" } else { "New" }, form.noun);
    let position = format!("  field {} of {}", form.cursor + 1, rows.len());

    let mut lines = vec![Line::from(vec![title.bold(), position.dim()])];
    for (index, row) in rows.iter().enumerate().skip(first_visible) {
        let is_current = index == form.cursor;
        let mut text = row.mask(&row.input.text());
        if is_current && row.choices().is_some_and(|choices| !choices.is_empty()) {
            text = format!("‹ {text} ›");
        } else if is_current {
            let caret = scroll_to_caret(&mut text, row.mask(&row.input.before_caret), input_width);
            frame.set_cursor_position((area.x + (LABEL_WIDTH + 1 + caret) as u16, area.y + lines.len() as u16));
        }
        let label = format!("{:>LABEL_WIDTH$}", row.field.label());
        let label = if is_current { label.cyan().bold() } else { label.dim() };
        lines.push(Line::from(vec![label, " ".into(), text.into()]));
    }
    if form.hidden_rows() > 0 {
        lines.push(format!("{:>LABEL_WIDTH$} {} more options", "↓", form.hidden_rows()).dim().into());
    }
    frame.render_widget(Paragraph::new(lines), area);
}

/// Drops characters from the start of `text` until the caret is within `width` columns. Returns the caret's column.
fn scroll_to_caret(text: &mut String, mut before_caret: String, width: usize) -> usize {
    while Span::raw(&before_caret).width() > width {
        let excess = before_caret.chars().count().saturating_sub(width).max(1);
        before_caret = before_caret.chars().skip(excess).collect();
        *text = text.chars().skip(excess).collect();
    }
    Span::raw(&before_caret).width()
}
