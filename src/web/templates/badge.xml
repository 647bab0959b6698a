<svg xmlns="http://www.w3.org/2000/svg" width="{{ widths[0] + widths[1] + 28 }}" height="20" role="img">
  <title>{{ label }}: {{ value }}</title>
  <clipPath id="corners"><rect width="100%" height="20" rx="4"/></clipPath>
  <g clip-path="url(#corners)">
    <rect width="100%" height="20" fill="{{ colour }}"/>
    <rect width="{{ widths[0] + 14 }}" height="20" fill="#3d4450"/>
  </g>
  <g fill="#fff" font-family="Verdana,DejaVu Sans,sans-serif" font-size="11">
    <text x="7" y="14" textLength="{{ widths[0] }}">{{ label }}</text>
    <text x="{{ widths[0] + 21 }}" y="14" textLength="{{ widths[1] }}">{{ value }}</text>
  </g>
</svg>
