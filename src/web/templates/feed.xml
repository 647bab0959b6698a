<?xml version="1.0" encoding="utf-8"?>
<feed xmlns="http://www.w3.org/2005/Atom">
  <id>urn:quptime:{{ window.origin }}</id>
  <title>{{ window.title }}</title>
  <author><name>{{ window.title }}</name></author>
  <link href="./"/>
  <updated>{{ text::format_timestamp(*updated) }}</updated>
  {% for (at, id, title, content) in entries %}
  <entry>
    <id>urn:quptime:{{ window.origin }}:{{ id|urlencode_strict }}</id>
    <title>{{ title }}</title>
    <updated>{{ text::format_timestamp(**at) }}</updated>
    <content>{{ content }}</content>
  </entry>
  {% endfor %}
</feed>
