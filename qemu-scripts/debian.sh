# shellcheck shell=bash
# Sourced by the fetch scripts: unpacks Debian packages into a cache, without root.
#
# apt runs with its state, cache and source list in a private folder, so the
# machine's own packages play no part and nothing outside the cache changes.

CACHE=${NVREACH_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/nvreach}
SUITE=trixie

say() { printf 'nvreach: %s\n' "$*" >&2; }
die() { say "$@"; exit 1; }

# cached NAME BUILDER: prints the path of cache entry NAME, which `BUILDER DIR` fills if it is missing.
# An entry appears by a rename, under a lock, so it is whole or absent however runs race or die.
cached() {
    local entry=$CACHE/$1
    if [ ! -d "$entry" ]; then
        mkdir -p "$CACHE" || die "cannot create the cache; set NVREACH_CACHE to a folder that you can write"
        (
            flock -n 9 || { say "waiting for another run to fill $CACHE"; flock 9; }
            [ ! -d "$entry" ] || exit 0
            trap 'rm -rf "$CACHE/work"' EXIT
            rm -rf "$CACHE/work"
            mkdir -p "$CACHE/work/entry"
            "$2" "$CACHE/work/entry" >&2
            mv "$CACHE/work/entry" "$entry"
        ) 9>"$CACHE/lock"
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
    APT_CONFIG=$CACHE/work/apt/apt.conf "$tool" "$@"
}

# prepare_apt ADVICE: fetches the package lists. ADVICE says what to do where that is impossible.
prepare_apt() {
    local apt=$CACHE/work/apt keyring=/usr/share/keyrings/debian-archive-keyring.gpg url tool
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
APT::Architecture "amd64";
APT::Architectures { "amd64"; };
APT::Install-Recommends "false";
APT::Sandbox::User "$(id -un 2>/dev/null || echo root)";
Acquire::Languages "none";
Acquire::Retries "3";
Debug::NoLocking "true";
END
    # Keep the machine's proxies and the like, but none of its hooks, which expect root.
    apt-config dump | grep -E '^Acquire::(https?::|Check-)' >"$apt/parts/network" || true
    say "reading Debian's package lists"
    private_apt apt-get -q --error-on=any update || die "cannot read the package lists at $url. $1"
}

# unpack DIR APT-GET-ARGUMENTS...: downloads what the arguments name and unpacks it into DIR.
unpack() {
    local into=$1 archives=$CACHE/work/apt/archives deb
    shift
    (cd "$archives" && private_apt apt-get -q -y "$@") | grep -E '^(Get|Need|Fetched|Err)' ||
        die "the download failed"
    say "unpacking"
    for deb in "$archives"/*.deb; do
        dpkg-deb -x "$deb" "$into"
        rm "$deb"
    done
}
