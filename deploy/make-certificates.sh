#!/bin/sh
# Make the certificates for a cluster's mutual TLS: ca.crt, tls.crt and tls.key.
# Usage: deploy/make-certificates.sh [FOLDER]    (default: where the manifests look for them)
#
# Whoever can connect to a Dask cluster can run code on all of it, so the scheduler, the workers
# and the client share one certificate. The authority's key is thrown away: nothing else can
# ever be signed. To renew, delete the folder and run this again.
set -eu

folder=${1:-$(dirname "$0")/kubernetes/common/tls}
days=${DAYS:-365}
if [ -e "$folder/tls.key" ]; then
    echo "$folder already holds a key. Delete the folder to make new certificates." >&2
    exit 2
fi

umask 077
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

certificate() {
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days "$days" \
        -config /dev/null "$@" 2>"$work/log" || { cat "$work/log" >&2; exit 1; }
}
certificate -subj "/CN=dhboot authority" -keyout "$work/ca.key" -out "$work/ca.crt" \
    -addext "basicConstraints=critical,CA:TRUE,pathlen:0" \
    -addext "keyUsage=critical,keyCertSign"
certificate -subj "/CN=dhboot" -keyout "$work/tls.key" -out "$work/tls.crt" \
    -CA "$work/ca.crt" -CAkey "$work/ca.key" \
    -addext "basicConstraints=critical,CA:FALSE" \
    -addext "extendedKeyUsage=serverAuth,clientAuth"

mkdir -p "$folder"
mv "$work/ca.crt" "$work/tls.crt" "$work/tls.key" "$folder"
echo "Wrote ca.crt, tls.crt and tls.key to $folder, valid for $days days."
