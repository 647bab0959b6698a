<svg xmlns="http://www.w3.org/2000/svg" width="{{ label_width + value_width }}" height="20" role="img">
  <title>{{ label }}: {{ value }}{% if !period.is_empty() %} in the last {{ period }}{% endif %}</title>
  <clipPath id="corners"><rect width="100%" height="20" rx="4"/></clipPath>
  <g clip-path="url(#corners)">
    <rect width="100%" height="20" fill="{{ colour }}"/>
    <rect width="{{ label_width }}" height="20" fill="#3d4450"/>
  </g>
  <g fill="#fff" font-family="Verdana,DejaVu Sans,sans-serif" font-size="11" text-anchor="middle">
    <svg width="{{ label_width }}" height="20"><text x="50%" y="14">{{ label }}</text></svg>
    <svg x="{{ label_width }}" width="{{ value_width }}" height="20"><text x="50%" y="14">{{ value }}</text></svg>
  </g>
</svg>
