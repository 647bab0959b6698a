# Builds, signs and publishes a release when a tag such as v0.5.0 is pushed. docs/how-to/make-a-release.md has the set-up.
name: release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

env:
  # A registry and a path in it. The image goes to REGISTRY/quptime, and the chart to REGISTRY/charts/quptime.
  REGISTRY: ${{ vars.REGISTRY }}

jobs:
  build:
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: Check the tag and the settings
        run: |
          grep -qx "version = \"${GITHUB_REF_NAME#v}\"" Cargo.toml || { echo "::error::Cargo.toml has another version"; exit 1; }
          [[ $REGISTRY ]] || { echo "::error::set the repository variable REGISTRY"; exit 1; }
      - uses: azure/setup-helm@v4
      - uses: anchore/sbom-action/download-syft@v0
      - name: Install Rust and buildah
        run: |
          toolchain=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
          rustup toolchain install "$toolchain" --profile minimal
          rustup default "$toolchain"
          sudo apt-get update
          sudo apt-get install -y buildah
      - name: Build
        run: IMAGE=$REGISTRY/quptime packaging/release files
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.arch }}
          path: files
          if-no-files-found: error

  publish:
    needs: build
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    permissions:
      contents: write
      packages: write
      # For cosign, which signs with the workflow's identity and needs no key.
      id-token: write
    steps:
      - uses: actions/download-artifact@v5
        with:
          path: built
      - uses: azure/setup-helm@v4
      - uses: sigstore/cosign-installer@v4.0.0
      - name: Collect the files
        run: |
          echo "VERSION=${GITHUB_REF_NAME#v}" >>"$GITHUB_ENV"
          mkdir files
          for arch in amd64 arm64; do
            (cd "built/$arch" && sha256sum --check SHA256SUMS && rm SHA256SUMS)
            cp "built/$arch"/* files
          done
          (cd files && sha256sum -- * | tee SHA256SUMS)
      - name: Log in to the registry
        env:
          USERNAME: ${{ vars.REGISTRY_USER || github.actor }}
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD || github.token }}
        # buildah and cosign read Docker's credentials.
        run: |
          docker login "${REGISTRY%%/*}" --username "$USERNAME" --password-stdin <<<"$PASSWORD"
          helm registry login "${REGISTRY%%/*}" --username "$USERNAME" --password-stdin <<<"$PASSWORD"
      - name: Publish and sign the image
        run: |
          buildah manifest create quptime
          for arch in amd64 arm64; do
            buildah manifest add quptime "docker-archive:files/quptime-$VERSION-image-$arch.tar"
          done
          buildah manifest push --all --digestfile digest quptime "docker://$REGISTRY/quptime:$VERSION"
          cosign sign --yes --recursive "$REGISTRY/quptime@$(cat digest)"
      - name: Publish and sign the chart
        run: |
          helm push "files/quptime-$VERSION.tgz" "oci://$REGISTRY/charts" >pushed 2>&1 || { cat pushed; exit 1; }
          cosign sign --yes "$REGISTRY/charts/quptime@$(sed -n 's/^Digest: //p' pushed)"
      - name: Sign the checksums, and create the release
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          cosign sign-blob --yes --bundle files/SHA256SUMS.sigstore.json files/SHA256SUMS
          gh release create "$GITHUB_REF_NAME" files/* --repo "$GITHUB_REPOSITORY" --verify-tag --generate-notes
