# Usage: perl mctp-link.pl PORT
# In the guest: makes a serial port an MCTP link, on which the guest is endpoint 8 and the device is 9. A child stays
# behind with the port open, as the link lasts no longer. There are no modules here, so the numbers are Linux's own.
my ($TIOCSETD, $N_MCTP, $AF_NETLINK, $SOCK_RAW, $AF_MCTP) = (0x5423, 28, 16, 3, 45);
my ($RTM_SETLINK, $RTM_NEWADDR, $RTM_NEWROUTE, $REQUEST_AND_ACK) = (19, 20, 24, 5);
my ($IFF_UP, $IFA_LOCAL, $RTA_DST, $RTA_OIF, $RTN_UNICAST) = (1, 2, 1, 4, 1);
my ($O_RDWR, $O_NOCTTY) = (2, 0x100);

sysopen(my $port, $ARGV[0], $O_RDWR | $O_NOCTTY) or die "cannot open $ARGV[0]: $!\n";
ioctl($port, $TIOCSETD, my $discipline = pack('i', $N_MCTP)) or die "cannot put MCTP on $ARGV[0]: $!\n";
open(my $file, '<', '/sys/class/net/mctpserial0/ifindex') or die "cannot find mctpserial0: $!\n";
my $index = <$file> + 0;
socket(my $netlink, $AF_NETLINK, $SOCK_RAW, 0) or die "cannot open netlink: $!\n";

sub attribute {
    my ($type, $value) = @_;
    return pack('S S a4', 4 + length $value, $type, $value);
}

sub request {
    my ($what, $type, $body) = @_;
    syswrite($netlink, pack('L S S x8', 16 + length $body, $type, $REQUEST_AND_ACK) . $body) or die "cannot $what: $!\n";
    sysread($netlink, my $reply, 4096) or die "cannot $what: $!\n";
    $! = -unpack('x16 l', $reply);
    die "cannot $what: $!\n" if $! != 0;
}

request('bring the link up', $RTM_SETLINK, pack('x4 l L L', $index, $IFF_UP, $IFF_UP));
request('take an address', $RTM_NEWADDR, pack('C x3 L', $AF_MCTP, $index) . attribute($IFA_LOCAL, chr 8));
request('add a route', $RTM_NEWROUTE,
    pack('C x6 C x4', $AF_MCTP, $RTN_UNICAST) . attribute($RTA_DST, chr 9) . attribute($RTA_OIF, pack('L', $index)));

my $child = fork // die "cannot fork: $!\n";
exit if $child;
close $_ for STDOUT, STDERR;
sleep while 1;
