# shellcheck shell=sh
# Shared by the install script and the Debian package.

install_files() { # QU PREFIX UNIT_DIR [ROOT]: installs the binary, man pages, completions and the unit
  packaging=$(dirname "$0") to=${4:-}$2
  install -d "$to/bin" "$to/share/bash-completion/completions" "$to/share/fish/vendor_completions.d" "${4:-}$3"
  # Rename the binary into place, because the old one may be running, or may be the file that we are copying.
  install -m 755 "$1" "$to/bin/.qu.new"
  mv "$to/bin/.qu.new" "$to/bin/qu"
  ln -sf qu "$to/bin/kubectl-qu"
  "$1" man --dir "$to/share/man/man1"
  "$1" completions bash >"$to/share/bash-completion/completions/qu"
  "$1" completions fish >"$to/share/fish/vendor_completions.d/qu.fish"
  case $2 in /usr) zsh=vendor-completions ;; *) zsh=site-functions ;; esac
  install -d "$to/share/zsh/$zsh"
  "$1" completions zsh >"$to/share/zsh/$zsh/_qu"
  sed "s|/usr/bin/qu|$2/bin/qu|" "$packaging/quptime.service" >"${4:-}$3/quptime.service"
}

default_binary() { # prints the path of the newer of the dist and the release build
  target=$(dirname "$0")/../target
  if [ ! -e "$target/dist/qu" ] || [ -n "$(find "$target/release/qu" -newer "$target/dist/qu" 2>/dev/null)" ]; then
    echo "$target/release/qu"
  else
    echo "$target/dist/qu"
  fi
}
