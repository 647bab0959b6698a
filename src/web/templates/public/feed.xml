<?xml version="1.0" encoding="utf-8"?>
<feed xmlns="http://www.w3.org/2005/Atom">
  <id>urn:quptime:{{ view.id }}</id>
  <title>{{ view.title }}</title>
  <author><name>{{ view.title }}</name></author>
  <link rel="alternate" type="text/html" href="{{ base_url }}"/>
  <link rel="self" type="application/atom+xml" href="{{ base_url }}feed.atom"/>
  <updated>{{ self::format_timestamp(*updated) }}</updated>
  {% for (entry, html) in entries %}
  <entry>
    <id>urn:quptime:{{ view.id }}:{{ entry.id|urlencode_strict }}</id>
    <title>{{ entry.title }}</title>
    <link rel="alternate" type="text/html" href="{{ base_url }}incidents/{{ entry.id|urlencode_strict }}"/>
    <updated>{{ self::format_timestamp(entry.updated()) }}</updated>
    {% if entry.kind == EntryKind::Notice -%}
    <content>{{ entry.latest().text }}</content>
    {%- else -%}
    <content type="html">{{ html.trim() }}</content>
    {%- endif %}
  </entry>
  {% endfor %}
</feed>
