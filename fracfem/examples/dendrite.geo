// A trunk with two branches, each of which forks again.
h = 0.05;
Point(1) = {0, 0, 0, h};     Point(2) = {3, 0, 0, h};
Point(3) = {5, 1.5, 0, h};   Point(4) = {7, 1, 0, h};   Point(5) = {6, 3, 0, h};
Point(6) = {5, -1.5, 0, h};  Point(7) = {7, -1, 0, h};  Point(8) = {6, -3, 0, h};
Line(1) = {1, 2};
Line(2) = {2, 3};  Line(3) = {3, 4};  Line(4) = {3, 5};
Line(5) = {2, 6};  Line(6) = {6, 7};  Line(7) = {6, 8};
Physical Point("soma") = {1};
Physical Curve("trunk") = {1};
Physical Curve("spiny") = {2, 3, 4};
Physical Curve("smooth") = {5, 6, 7};
