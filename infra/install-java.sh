#!/bin/sh
# Make sure that Spark has Java 17 or 21: find one, else install one, else say what to install.
set -u
found() { "${PYTHON:-python3}" -m jobs.spark.java >/dev/null; }
has() { command -v "$1" >/dev/null 2>&1; }

found 2>/dev/null && exit 0

as_root=""
[ "$(id -u)" -eq 0 ] || as_root="sudo -n"
echo "Installing Java for Spark"
for version in 21 17; do
  if has apt-get; then
    $as_root apt-get update -qq && $as_root apt-get install -y -qq "openjdk-$version-jre-headless"
  elif has dnf; then
    $as_root dnf install -y -q "java-$version-openjdk-headless"
  elif has zypper; then
    $as_root zypper --non-interactive install "java-$version-openjdk-headless"
  elif has pacman; then
    $as_root pacman -S --noconfirm --needed "jre$version-openjdk-headless"
  elif has brew; then
    brew install "openjdk@$version"
  fi && found 2>/dev/null && exit 0
done
found
