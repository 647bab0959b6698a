<svg xmlns="http://www.w3.org/2000/svg" width="{{ label_width + value_width + 28 }}" height="20" role="img">
  <title>{{ label }}: {{ value }}</title>
  <clipPath id="corners"><rect width="100%" height="20" rx="4"/></clipPath>
  <g clip-path="url(#corners)">
    <rect width="100%" height="20" fill="{{ colour }}"/>
    <rect width="{{ label_width + 14 }}" height="20" fill="#3d4450"/>
  </g>
  <g fill="#fff" font-family="Verdana,DejaVu Sans,sans-serif" font-size="11">
    <text x="7" y="14" textLength="{{ label_width }}">{{ label }}</text>
    <text x="{{ label_width + 21 }}" y="14" textLength="{{ value_width }}">{{ value }}</text>
  </g>
</svg>
