# shellcheck shell=bash
# Sourced by the fetch scripts: unpacks Debian packages into a cache, without root.
#
# apt runs with its state, cache and source list in a private folder, so the
# machine's own packages play no part and nothing outside the cache changes.

CACHE=${NVREACH_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/nvreach}
SUITE=trixie

# It is emptied without asking, and the cache may be a folder that holds other things too.
WORK=$CACHE/.nvreach-work

say() { printf 'nvreach: %s\n' "$*" >&2; }
die() { say "$@"; exit 1; }

# The guest's architecture, as QEMU, Debian's packages and Debian's library folders name it.
ARCH=${NVREACH_GUEST_ARCH:-x86_64}
# shellcheck disable=SC2034 # for the scripts that source this one
case $ARCH in
    x86_64) DEBIAN_ARCH=amd64 ;;
    aarch64) DEBIAN_ARCH=arm64 ;;
    *) die "NVREACH_GUEST_ARCH is $ARCH, and must be x86_64 or aarch64" ;;
esac

# cached NAME BUILDER: prints the path of cache entry NAME, which `BUILDER DIR` fills if it is missing.
# An entry appears by a rename, under a lock, so it is whole or absent however runs race or die.
cached() {
    local entry=$CACHE/$1
    if [ ! -d "$entry" ]; then
        mkdir -p "$CACHE" || die "cannot create the cache; set NVREACH_CACHE to a folder that you can write"
        (
            flock -n 9 || { say "waiting for another run to fill $CACHE"; flock 9; }
            [ ! -d "$entry" ] || exit 0
            trap 'rm -rf "$WORK"' EXIT
            rm -rf "$WORK"
            mkdir -p "$WORK/entry"
            "$2" "$WORK/entry" >&2
            mv "$WORK/entry" "$entry"
        ) 9>>"$CACHE/lock"
    fi
    printf '%s\n' "$entry"
}

# The mirror that this machine takes Debian's main archive from.
mirror() {
    if [ -n "${NVREACH_MIRROR:-}" ]; then
        printf '%s\n' "$NVREACH_MIRROR"
        return
    fi
    # shellcheck disable=SC2016 # these are apt's variables
    apt-get indextargets --no-release-info --format '$(REPO_URI) $(RELEASE)' |
        awk '$2 ~ /^(bullseye|bookworm|trixie|forky|sid|oldstable|stable|testing|unstable)$/ &&
             !found++ { print $1 }'
}

private_apt() {
    local tool=$1
    shift
    APT_CONFIG=$WORK/apt/apt.conf "$tool" "$@"
}

# bar LABEL PERCENT: redraws the progress bar, on a terminal only. With no arguments, erases it.
bar() {
    local full='##############################'
    [ -t 2 ] || return 0
    printf '\r\033[K' >&2
    [ $# -eq 0 ] || printf '%-13s [%-30s] %3d%%' "$1" "${full:0:$2 * 30 / 100}" "$2" >&2
}

# download LABEL APT-GET-ARGUMENTS...: runs apt-get behind the bar, up to NVREACH_ATTEMPTS or three times.
# apt itself tries again only after a broken connection, and not after an error page or a wrong checksum.
download() {
    local label=$1 log=$WORK/apt/log attempt kind percent
    shift
    for ((attempt = 1; ; attempt++)); do
        if private_apt apt-get -q -y -o APT::Status-Fd=3 "$@" 3>&1 >"$log" 2>&1 |
            while IFS=: read -r kind _ percent _; do
                [ "$kind" != dlstatus ] || bar "$label" "${percent%%[.,]*}"
            done; then
            bar
            return
        fi
        bar
        [ $attempt -lt "${NVREACH_ATTEMPTS:-3}" ] || break
        say "the download failed; trying again"
        sleep $attempt
    done
    grep -E '^[EW]: ' "$log" | head -n 5 >&2
    return 1
}

# prepare_apt ADVICE [ARCHITECTURE]: fetches the package lists. ADVICE says what to do where that is impossible.
prepare_apt() {
    local architecture=${2:-amd64} apt=$WORK/apt keyring=/usr/share/keyrings/debian-archive-keyring.gpg url tool
    for tool in apt-get apt-cache dpkg-deb; do
        command -v "$tool" >/dev/null || die "$tool is missing, so Debian's packages cannot be fetched. $1"
    done
    [ "$(uname -m)" = x86_64 ] || die "the guest and its QEMU are for x86-64 hosts only"
    [ -r "$keyring" ] || die "install the package debian-archive-keyring. $1"
    url=$(mirror)
    [ -n "$url" ] || die "apt knows no Debian mirror here: set NVREACH_MIRROR to the URL of one. $1"

    mkdir -p "$apt"/{lists/partial,archives/partial,empty,parts}
    : >"$apt/status"
    printf 'deb [signed-by=%s] %s %s main\n' \
        "$keyring" "$url" "$SUITE" "$keyring" "$url" "$SUITE-backports" >"$apt/sources.list"
    cat >"$apt/apt.conf" <<END
Dir::Etc::Parts "$apt/parts";
Dir::Etc::SourceList "$apt/sources.list";
Dir::Etc::SourceParts "$apt/empty";
Dir::Etc::Preferences "$apt/status";
Dir::Etc::PreferencesParts "$apt/empty";
Dir::State "$apt";
Dir::State::Lists "$apt/lists";
Dir::State::Status "$apt/status";
Dir::Cache "$apt";
APT::Architecture "$architecture";
APT::Architectures { "$architecture"; };
APT::Install-Recommends "false";
APT::Sandbox::User "$(id -un 2>/dev/null || echo root)";
Acquire::Languages "none";
Acquire::Retries "3";
Debug::NoLocking "true";
END
    # Keep the machine's proxies and the like, but none of its hooks, which expect root.
    apt-config dump | grep -E '^Acquire::(https?::|Check-)' >"$apt/parts/network" || true
    download 'package lists' --error-on=any update || die "cannot read the package lists at $url. $1"
}

# unpack DIR APT-GET-ARGUMENTS...: downloads what the arguments name and unpacks it into DIR.
unpack() {
    local into=$1 archives=$WORK/apt/archives deb unpacked=0
    shift
    (cd "$archives" && download downloading "$@") || die "the download failed"
    set -- "$archives"/*.deb
    for deb; do
        bar unpacking $((unpacked++ * 100 / $#))
        dpkg-deb -x "$deb" "$into"
        rm "$deb"
    done
    bar
    rm -rf "$into"/usr/share/{doc,man,locale}
}

# wrap TREE PROGRAM [ARGUMENTS [VARIABLES]]: makes a command in TREE, under PROGRAM's last name, that runs it with the
# tree's own loader and libraries, as the machine's may be older. ARGUMENTS and VARIABLES are shell text, which
# may use $tree and $lib.
wrap() {
    cat >"$1/${2##*/}" <<END
#!/bin/sh
tree=\${0%/*}
lib=\$tree/usr/lib/x86_64-linux-gnu
${4:+export $4}
exec "\$lib/ld-linux-x86-64.so.2" --library-path "\$lib" "\$tree/$2" ${3:-} "\$@"
END
    chmod +x "$1/${2##*/}"
}
