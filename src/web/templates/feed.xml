<?xml version="1.0" encoding="utf-8"?>
<feed xmlns="http://www.w3.org/2005/Atom">
  <id>urn:quptime:{{ snapshot.feed_id }}</id>
  <title>{{ snapshot.title }}</title>
  <author><name>{{ snapshot.title }}</name></author>
  <link href="./"/>
  <updated>{{ text::format_timestamp(*updated) }}</updated>
  {% for entry in entries %}
  <entry>
    <id>urn:quptime:{{ snapshot.feed_id }}:{{ entry.id|urlencode_strict }}</id>
    <title>{{ entry.title }}</title>
    <updated>{{ text::format_timestamp(*entry.updated) }}</updated>
    <content>{{ entry.content }}</content>
  </entry>
  {% endfor %}
</feed>
