# shellcheck shell=sh
# What the install script and the package do alike.

lay_out() { # QU PREFIX UNIT_DIR [ROOT]: every file that qu brings
  packaging=$(dirname "$0") to=${4:-}$2
  install -d "$to/bin" "$to/share/bash-completion/completions" "$to/share/fish/vendor_completions.d" "${4:-}$3"
  # Renamed into place, since the old one may be running, or be the source.
  install -m 755 "$1" "$to/bin/.qu.new"
  mv "$to/bin/.qu.new" "$to/bin/qu"
  "$1" man --dir "$to/share/man/man1"
  "$1" completions bash >"$to/share/bash-completion/completions/qu"
  "$1" completions fish >"$to/share/fish/vendor_completions.d/qu.fish"
  case $2 in /usr) zsh=vendor-completions ;; *) zsh=site-functions ;; esac
  install -d "$to/share/zsh/$zsh"
  "$1" completions zsh >"$to/share/zsh/$zsh/_qu"
  sed "s|/usr/bin/qu|$2/bin/qu|" "$packaging/quptime.service" >"${4:-}$3/quptime.service"
}
